package wire

import (
	"bytes"
	"encoding/binary"
	"math/bits"
)

// This file measures JSON strings as they would be once decoded.

// readString consumes p up to the end of the string. An escape that p cuts
// short is left to readEscape.
func (s *scanner) readString(p []byte) []byte {
	i, saved := indexOr(p[:indexOr(p, '"')], '\\'), 0
	for i < len(p) && p[i] != '"' {
		width, decoded := 1, 1
		if p[i] == '\\' {
			if width, decoded = measureEscape(p[i:]); width == 0 {
				s.escape = append(s.escaped[:0], p[i:]...)
				break
			}
		}
		i, saved = i+width, saved+width-decoded
		if width > 1 && i < len(p) && p[i] != '\\' {
			length, escapes := skipProse(p[i:])
			i, saved = i+length, saved+escapes
		}
	}
	s.keep(p[:i])
	s.length += int64(i - saved)
	if i == len(p) || len(s.escape) > 0 {
		return nil
	}
	if s.inString, s.quoted.End = false, s.offset+int64(i)+1; !s.startsMedia() {
		s.addText(s.length + 2)
	}
	return p[i+1:]
}

// indexOr is the index of the first c in p, or len(p).
func indexOr(p []byte, c byte) int {
	if i := bytes.IndexByte(p, c); i >= 0 {
		return i
	}
	return len(p)
}

// skipProse measures the start of p that holds only text and escapes such as
// \n and \". Prompts are long and full of those, so it takes eight bytes a step.
func skipProse(p []byte) (length, escapes int) {
	var carry uint64 // the last step ended on a backslash
	for ; length+8 <= len(p); length += 8 {
		word := binary.LittleEndian.Uint64(p[length : length+8])
		slashes, quotes := bytesEqual(word, '\\'), bytesEqual(word, '"')
		if slashes|quotes|carry == 0 {
			continue
		}
		escaped := slashes<<8 | carry
		if quotes&^escaped|(slashes|bytesEqual(word, 'u'))&escaped != 0 {
			break
		}
		escapes, carry = escapes+bits.OnesCount64(slashes), slashes>>56
	}
	if carry != 0 {
		return length - 1, escapes - 1
	}
	return length, escapes
}

// bytesEqual sets the top bit of each byte of word that is c, which is ASCII.
// Calls on one word share half of the arithmetic.
func bytesEqual(word uint64, c byte) uint64 {
	const ones, low = 0x0101010101010101, 0x7f7f7f7f7f7f7f7f
	return ^((word&low ^ ones*uint64(c)) + low | (word | low))
}

// measureEscape gives the bytes that the escape at the start of p takes, and
// that it stands for. The width is zero if p ends too soon.
func measureEscape(p []byte) (width, decoded int) {
	switch {
	case len(p) >= 2 && p[1] != 'u':
		return 2, 1
	case len(p) < 6:
		return 0, 0
	case p[2] == '0' && p[3] == '0' && p[4] < '8':
		return 6, 1
	case p[2] == '0' && p[3] < '8', p[2]|0x20 == 'd' && p[3] >= '8': // the latter is half of a pair
		return 6, 2
	}
	return 6, 3
}

func (s *scanner) readEscape(c byte) {
	s.escape = append(s.escape, c)
	if width, decoded := measureEscape(s.escape); width > 0 {
		s.keep(s.escape)
		s.length, s.escape = s.length+int64(decoded), nil
	}
}
