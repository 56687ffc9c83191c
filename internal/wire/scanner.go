package wire

import (
	"bytes"
	"encoding/json"
	"hash/maphash"
	"io"
	"sync"
	"unicode/utf8"
)

// maxToken is how much of a key or a value is kept: a name, and the character that may straddle its bound.
const maxToken = maxName + utf8.UTFMax

// A scanner reads Fields from JSON that is written to it in pieces, in one
// pass and fixed memory, so that a body of any size can be measured. It does
// not validate: the server is the judge of that.
type scanner struct {
	Fields
	offset int64 // of the next byte

	depth    int
	section  field // the last key of the outer object
	key      field // the last key
	inValue  bool  // a colon has come since key
	inMedia  int   // the depth of the media object being skipped, or zero
	inFormat int   // the depth of the response's format, or zero

	token    []byte // the start of the current key or value, in tokenBuf
	tokenBuf [maxToken]byte

	inString  bool
	quoted    Span   // the last string
	length    int64  // of that string, once decoded
	escape    []byte // an unfinished escape from its backslash, in escapeBuf
	escapeBuf [len(`\u0000`)]byte

	inMessages bool
	messages   maphash.Hash
}

var scanners = sync.Pool{New: func() any { return new(scanner) }}

func readFields(contentType string, body io.Reader) Fields {
	if isForm(contentType) {
		return readForm(contentType, body)
	}
	s := scanners.Get().(*scanner)
	_, _ = io.Copy(s, body) // What cannot be read is still sent, and fails there.
	fields := s.Fields
	*s = scanner{}
	scanners.Put(s)
	return fields
}

func (s *scanner) Write(p []byte) (int, error) {
	end := s.offset + int64(len(p))
	for rest := p; len(rest) > 0; {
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
		s.offset = end - int64(len(rest))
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

// readSyntax takes a byte that is outside any string.
func (s *scanner) readSyntax(c byte) {
	switch c {
	case ' ', '\t', '\r', '\n':
		return
	}
	if s.inMessages {
		_ = s.messages.WriteByte(c)
	}
	switch c {
	case '"':
		s.startToken()
		s.inString = true
		s.quoted.Start = s.offset
		return // A string is measured when it ends.
	case ':':
		s.endKey()
	case '{', '[':
		s.open()
	case ',':
		s.endValue()
	case '}', ']':
		s.endValue()
		s.close()
	default:
		s.keep([]byte{c})
	}
	s.addText(1)
}

func (s *scanner) startToken() {
	s.token = s.tokenBuf[:0]
	s.length = 0
}

func (s *scanner) endKey() {
	s.key = fieldOf(s.decodedToken())
	s.inValue = true
	s.startToken()
	if s.depth == 1 {
		s.startSection()
	}
}

func (s *scanner) open() {
	if s.inValue && s.key == formatField && s.amongSettings() {
		s.inFormat = s.depth + 1
	}
	s.depth++
	if s.startsMedia() {
		s.countMedia()
		s.inMedia = s.depth
	}
	s.inValue = false
}

func (s *scanner) close() {
	const listOfMessages = 2
	if s.depth == s.inMedia {
		s.inMedia = 0
	}
	if s.depth == s.inFormat {
		s.inFormat = 0
	}
	s.depth--
	if s.inMessages && s.depth == listOfMessages {
		s.addPrefix(s.messages.Sum64())
	}
}

func (s *scanner) endValue() {
	if s.inValue && s.key != otherField {
		s.readValue()
	}
	s.inValue = false
	s.token = nil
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
	room := cap(s.token) - len(s.token)
	s.token = append(s.token, p[:min(len(p), room)]...)
}

func (s *scanner) decodedToken() []byte {
	if bytes.IndexByte(s.token, '\\') < 0 {
		return s.token
	}
	var text string
	if err := json.Unmarshal([]byte(`"`+string(s.token)+`"`), &text); err != nil {
		return s.token
	}
	return []byte(text)
}
