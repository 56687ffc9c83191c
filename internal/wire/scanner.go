package wire

import (
	"bytes"
	"encoding/json"
	"hash/maphash"
)

// A scanner reads Fields from JSON that is written to it in pieces, in one
// pass and fixed memory, so that a body of any size can be measured. It does
// not validate: the server is the judge of that.
type scanner struct {
	Fields
	offset   int64 // of the next byte
	quoted   Span  // the last string
	depth    int
	section  field // the last key of the outer object
	key      field // the last key
	inMedia  int   // the depth of the media object being skipped, or zero
	inValue  bool  // a colon has come since key
	inString bool
	escape   []byte // an unfinished escape, from its backslash
	escaped  [6]byte
	length   int64 // of the current string, once decoded
	token    []byte
	tokenBuf [maxName]byte

	inMessages bool
	messages   maphash.Hash
}

func (s *scanner) Write(p []byte) (int, error) {
	end := s.offset + int64(len(p))
	for rest := p; len(rest) > 0; s.offset = end - int64(len(rest)) {
		switch {
		case len(s.escape) > 0:
			s.readEscape(rest[0])
			rest = rest[1:]
		case s.inString:
			rest = s.readString(rest)
		default:
			s.readSyntax(rest[0])
			rest = rest[1:]
		}
	}
	return len(p), nil
}

// WriteString spares io.Copy a copy of the whole string.
func (s *scanner) WriteString(text string) (int, error) {
	var buf [4096]byte
	for rest := text; rest != ""; {
		n := copy(buf[:], rest)
		_, _ = s.Write(buf[:n])
		rest = rest[n:]
	}
	return len(text), nil
}

func (s *scanner) readSyntax(c byte) {
	if c == ' ' || c == '\t' || c == '\r' || c == '\n' {
		return
	}
	if s.inMessages {
		_ = s.messages.WriteByte(c)
	}
	switch c {
	case '"':
		s.inString, s.length, s.token, s.quoted.Start = true, 0, s.tokenBuf[:0], s.offset
		return
	case ':':
		s.key, s.inValue = fieldOf(s.decodedToken()), true
		s.token, s.length = s.tokenBuf[:0], 0
		if s.depth == 1 {
			s.startSection()
		}
	case '{', '[':
		s.depth++
		if s.startsMedia() {
			s.inMedia = s.depth
		}
		s.inValue = false
	case ',':
		s.endValue()
	case '}', ']':
		s.endValue()
		if s.depth == s.inMedia {
			s.inMedia = 0
		}
		if s.depth--; s.inMessages && s.depth == 2 {
			s.addPrefix(s.messages.Sum64())
		}
	default:
		s.keep([]byte{c})
	}
	s.addText(1)
}

// startsMedia counts the value that begins here if it is an image or the like.
// A tool's schema may name a property so, which costs an allowance too many.
func (s *scanner) startsMedia() bool {
	if !s.inValue || s.key != mediaField && s.key != documentURLField || s.inMedia > 0 {
		return false
	}
	s.Media++
	s.Hidden = s.Hidden || s.key == documentURLField && s.section != toolsField // it may have any number of pages
	return true
}

func (s *scanner) addText(n int64) {
	if s.inMedia == 0 && s.depth > 0 {
		s.Text += n
	}
}

func (s *scanner) keep(p []byte) {
	if s.inMessages {
		_, _ = s.messages.Write(p)
	}
	s.token = append(s.token, p[:min(len(p), cap(s.token)-len(s.token))]...)
}

func (s *scanner) decodedToken() []byte {
	if bytes.IndexByte(s.token, '\\') < 0 {
		return s.token
	}
	var text string
	if json.Unmarshal([]byte(`"`+string(s.token)+`"`), &text) != nil {
		return s.token
	}
	return []byte(text)
}

func (s *scanner) endValue() {
	if s.inValue && s.key != otherField {
		switch {
		case s.depth == 1, s.depth == 2 && s.section == argsField && (s.key == maxTokensField || s.key == seedField):
			s.readSetting()
		case s.section == toolsField:
			s.readTool()
		case s.key == fileField && s.length > 0:
			s.Hidden = true
		}
	}
	s.inValue, s.token = false, nil
}
