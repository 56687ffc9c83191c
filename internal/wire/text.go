package wire

import (
	"bytes"
	"encoding/binary"
	"math/bits"
)

// This file measures JSON strings as they would be once decoded.

// readString consumes p up to the end of the string. An escape that p cuts
// short is left to readEscape.
func (s *scanner) readString(p []byte) (rest []byte) {
	width, decoded := measureString(p)
	s.keep(p[:width])
	s.length += int64(decoded)
	if width == len(p) {
		return nil
	}
	if p[width] == '\\' {
		s.escape = append(s.escapeBuf[:0], p[width:]...)
		return nil
	}

	s.inString = false
	s.quoted.End = s.offset + int64(width) + 1
	if s.startsMedia() {
		s.countMedia()
	} else {
		s.addText(s.length + int64(len(`""`)))
	}
	return p[width+1:]
}

// measureString gives the bytes that p has before a closing quote or an
// unfinished escape, and how many they stand for.
func measureString(p []byte) (width, decoded int) {
	// Most strings have no escape, and these searches are the fastest way through one.
	width = indexOr(p[:indexOr(p, '"')], '\\')
	decoded = width
	for width < len(p) && p[width] != '"' {
		if p[width] != '\\' {
			width++
			decoded++
			continue
		}
		escapeWidth, escapeDecoded := measureEscape(p[width:])
		if escapeWidth == 0 {
			break
		}
		width += escapeWidth
		decoded += escapeDecoded
		if width < len(p) && p[width] != '\\' {
			length, escapes := skipProse(p[width:])
			width += length
			decoded += length - escapes
		}
	}
	return width, decoded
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
		slashes := bytesEqual(word, '\\')
		quotes := bytesEqual(word, '"')
		if slashes|quotes|carry == 0 {
			continue
		}
		escaped := slashes<<8 | carry
		closingQuotes := quotes &^ escaped
		hardEscapes := (slashes | bytesEqual(word, 'u')) & escaped // \\ and \u
		if closingQuotes|hardEscapes != 0 {
			break
		}
		escapes += bits.OnesCount64(slashes)
		carry = slashes >> 56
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
	}
	switch hex := p[2:6]; {
	case hex[0] == '0' && hex[1] == '0' && hex[2] < '8': // below U+0080
		return 6, 1
	case hex[0] == '0' && hex[1] < '8': // below U+0800
		return 6, 2
	case (hex[0] == 'd' || hex[0] == 'D') && hex[1] >= '8': // half of a surrogate pair
		return 6, 2
	}
	return 6, 3
}

func (s *scanner) readEscape(c byte) {
	s.escape = append(s.escape, c)
	if width, decoded := measureEscape(s.escape); width > 0 {
		s.keep(s.escape)
		s.length += int64(decoded)
		s.escape = nil
	}
}
