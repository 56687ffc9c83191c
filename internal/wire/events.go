package wire

import "bytes"

// A messageReader is given the messages that a stream or a socket carries.
type messageReader interface {
	readData(p []byte) // takes the next piece of a message
	endMessage()
	noteError() // the framing itself says that the message is an error
}

// An eventSplitter finds the data of server-sent events, in bytes that come in pieces.
type eventSplitter struct {
	line    []byte // the start of the current line, up to maxLineStart
	inData  bool   // the line is a data field
	afterCR bool   // a line feed that comes next belongs to the line before
}

// maxLineStart is enough to tell the lines that matter.
const maxLineStart = 16

func (s *eventSplitter) split(p []byte, to messageReader) {
	for len(p) > 0 {
		if s.afterCR {
			p = bytes.TrimPrefix(p, []byte("\n"))
			s.afterCR = false
		}
		end := bytes.IndexAny(p, "\r\n")
		if end < 0 {
			s.addToLine(p, to)
			return
		}
		s.addToLine(p[:end], to)
		s.endLine(to)
		s.afterCR = p[end] == '\r'
		p = p[end+1:]
	}
}

func (s *eventSplitter) addToLine(p []byte, to messageReader) {
	const dataField = "data:"
	if s.inData {
		to.readData(p)
		return
	}
	had := len(s.line)
	s.line = append(s.line, p[:min(len(p), maxLineStart-had)]...)
	if bytes.HasPrefix(s.line, []byte(dataField)) {
		s.inData = true
		to.readData(p[len(dataField)-had:])
	}
}

func (s *eventSplitter) endLine(to messageReader) {
	switch string(s.line) {
	case "":
		to.endMessage()
	case "event: error", "event:error":
		to.noteError()
	}
	s.line = s.line[:0]
	s.inData = false
}
