package wire

import (
	"bytes"
	"slices"
)

// A finder yields the values of one key, across the boundaries between writes.
type finder struct {
	carry []byte // a key whose value is unfinished, or what may be the start of one
}

func (f *finder) search(p []byte, key string, found func(value []byte)) {
	for piece := range slices.Chunk(p, 32<<10) {
		if len(f.carry) > 0 {
			f.carry = append(f.carry, piece...)
			piece = f.carry
		}
		f.carry = append(f.carry[:0], searchPiece(piece, key, found)...)
	}
}

// count returns how often text occurs, for a finder that looks for nothing else.
func (f *finder) count(p []byte, text string) int64 {
	f.carry = append(f.carry, p[:min(len(p), len(text)-1)]...)
	n := bytes.Count(f.carry, []byte(text)) + bytes.Count(p, []byte(text))
	if len(p) < len(text) {
		p = f.carry
	}
	f.carry = append(f.carry[:0], partialKey(p, text)...)
	return int64(n)
}

// searchPiece returns the end of data that has to be seen again with more.
func searchPiece(data []byte, key string, found func(value []byte)) []byte {
	for {
		// Quotes are everywhere, so the search is faster without the first.
		i := bytes.Index(data, []byte(key[1:]))
		if i < 0 {
			return partialKey(data, key)
		}
		after := data[i+len(key)-1:]
		if i > 0 && data[i-1] == '"' {
			value, complete := valueAfterKey(after[:min(len(after), maxValue)])
			if !complete && len(after) < maxValue {
				return data[i-1:]
			}
			if len(value) > 0 {
				found(value)
			}
		}
		data = after
	}
}

// partialKey is the longest end of data that key starts with.
func partialKey(data []byte, key string) []byte {
	for tail := data[max(0, len(data)-len(key)+1):]; len(tail) > 0; tail = tail[1:] {
		if string(tail) == key[:len(tail)] {
			return tail
		}
	}
	return nil
}

const jsonSpace = " \t\r\n"

// valueAfterKey cuts out the string, object or list that follows a colon. The value
// is nil if something else follows, or if data ends too soon to be complete.
func valueAfterKey(data []byte) (value []byte, complete bool) {
	data, isKey := bytes.CutPrefix(bytes.TrimLeft(data, jsonSpace), []byte(":"))
	if data = bytes.TrimLeft(data, jsonSpace); len(data) == 0 {
		return nil, false
	}
	if !isKey || data[0] != '{' && data[0] != '[' && data[0] != '"' {
		return nil, true
	}
	return leadingValue(data)
}

// leadingValue cuts out the string, object or list that data starts with, unless data ends too soon.
func leadingValue(data []byte) (value []byte, complete bool) {
	depth, inString := 0, false
	for i := 0; i < len(data); i++ {
		switch c := data[i]; {
		case c == '\\':
			i++
		case c == '"':
			inString = !inString
		case (c == '{' || c == '[') && !inString:
			depth++
		case (c == '}' || c == ']') && !inString:
			depth--
		}
		if depth == 0 && !inString {
			return data[:i+1], true
		}
	}
	return nil, false
}
