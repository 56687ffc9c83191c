package wire

import (
	"bytes"
	"encoding/json"
	"strconv"
)

// A scanner reads Fields from JSON that is written to it in pieces, in one
// pass and fixed memory, so that a body of any size can be measured. It does
// not validate: the server is the judge of that.
type scanner struct {
	Fields
	depth    int
	key      field // the last key
	inMedia  int   // the depth of the media object being skipped, or zero
	inValue  bool  // a colon has come since key
	inString bool
	escape   []byte // an unfinished escape, from its backslash
	escaped  [6]byte
	length   int64 // of the current string, once decoded
	token    []byte
	tokenBuf [maxName]byte
}

type field int

const (
	otherField field = iota
	modelField
	agentField
	streamField
	maxTokensField
	mediaField
)

func fieldOf(key []byte) field {
	switch string(key) {
	case "model":
		return modelField
	case "agent_id":
		return agentField
	case "stream":
		return streamField
	case "max_tokens", "max_completion_tokens":
		return maxTokensField
	case "image_url", "input_audio", "document_url", "audio_url":
		return mediaField
	}
	return otherField
}

func (s *scanner) Write(p []byte) (int, error) {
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
	switch c {
	case ' ', '\t', '\r', '\n':
		return
	case '"':
		s.inString, s.length, s.token = true, 0, s.tokenBuf[:0]
		return
	case ':':
		s.key, s.inValue = fieldOf(s.decodedToken()), true
		s.token, s.length = s.tokenBuf[:0], 0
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
		s.depth--
	default:
		s.keep([]byte{c})
	}
	s.addText(1)
}

// startsMedia counts the value that begins here if it is an image or the like.
// A tool's schema may name a property so, which costs an allowance too many.
func (s *scanner) startsMedia() bool {
	if !s.inValue || s.key != mediaField || s.inMedia > 0 {
		return false
	}
	s.Media++
	return true
}

func (s *scanner) addText(n int64) {
	if s.inMedia == 0 && s.depth > 0 {
		s.Text += n
	}
}

func (s *scanner) keep(p []byte) {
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
	if s.inValue && s.depth == 1 && s.key != otherField {
		value := string(s.decodedToken())
		isString := s.length > 0
		switch {
		case s.key == modelField && isString:
			s.Model = value
		case s.key == agentField && isString:
			s.Agent = value
		case s.key == streamField:
			s.Stream = value == "true"
		case s.key == maxTokensField:
			if n, err := strconv.ParseFloat(value, 64); err == nil && n >= 1 && n < MaxCount {
				s.MaxTokens = int64(n)
			}
		}
	}
	s.inValue, s.token = false, nil
}
