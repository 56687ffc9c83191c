package wire

import "bytes"

// The bounds of an outline.
const (
	maxString  = 1 << 10   // a longer string is cut
	maxValue   = 32 << 10  // a longer list or object is emptied
	maxOutline = 128 << 10 // the same, for the outermost one
	maxDepth   = 12        // a list or object that lies deeper is emptied
)

// Details, such as a choice's message, are emptied once the outline is longer than
// roomForDetails. That leaves their list room for the finish reasons of over 250 choices.
const (
	detailDepth    = 4 // the answer, its choices, one choice, and then a detail
	roomForDetails = 16 << 10
)

// An outline is a copy of one JSON list or object without its bulk. The value is written
// to it in pieces, and may be of any size. What is left is small enough to keep for
// gjson, and still has an answer's names, usage and errors. It does not validate.
type outline struct {
	text []byte
	cut  int64 // the bytes that its strings have lost

	depth    int           // how many lists and objects are open
	starts   [maxDepth]int // where the content of each of them starts in text
	emptying int           // the depth of the one that is being emptied, or zero

	inString  bool
	escaped   bool // the next byte of the string follows a backslash
	stringLen int  // how much of the string has been kept
}

// isOpen reports whether a value has begun and not ended.
func (o *outline) isOpen() bool { return o.depth > 0 }

// reset makes the outline ready for another value.
func (o *outline) reset() { *o = outline{text: o.text[:0]} }

// write takes p up to the end of the value, and returns the rest.
// The first byte of a value must be its opening bracket.
func (o *outline) write(p []byte) (rest []byte) {
	for len(p) > 0 {
		if o.inString {
			p = o.writeString(p)
			continue
		}
		i := indexSyntax(p)
		o.keep(p[:i])
		if i == len(p) {
			return nil
		}
		switch p[i] {
		case '"':
			o.keep(p[i : i+1])
			o.inString = true
			o.stringLen = 0
		case '{', '[':
			o.open(p[i])
		default:
			o.close(p[i])
		}
		p = p[i+1:]
		if !o.isOpen() {
			break
		}
	}
	return p
}

var isSyntax = [256]bool{'"': true, '{': true, '}': true, '[': true, ']': true}

// indexSyntax returns the index of the first quote or bracket in p, or len(p).
func indexSyntax(p []byte) int {
	for i, c := range p {
		if isSyntax[c] {
			return i
		}
	}
	return len(p)
}

func (o *outline) open(bracket byte) {
	o.depth++
	if o.emptying > 0 {
		return
	}
	o.text = append(o.text, bracket)
	if o.depth > maxDepth {
		o.emptying = o.depth
		return
	}
	o.starts[o.depth-1] = len(o.text)
}

func (o *outline) close(bracket byte) {
	if o.emptying == o.depth {
		o.emptying = 0
	}
	o.depth--
	if o.emptying == 0 {
		o.text = append(o.text, bracket)
		o.checkRoom(0)
	}
}

// keep adds p to the innermost list or object.
func (o *outline) keep(p []byte) {
	o.checkRoom(len(p))
	if o.emptying == 0 {
		o.text = append(o.text, p...)
	}
}

// checkRoom empties the innermost list or object if it has no room for n more bytes.
func (o *outline) checkRoom(n int) {
	if o.emptying > 0 || o.depth == 0 {
		return
	}
	limit := maxValue
	if o.depth == 1 {
		limit = maxOutline
	}
	start := o.starts[o.depth-1]
	size := len(o.text) + n
	crowdedOut := o.depth >= detailDepth && size > roomForDetails
	if size-start > limit || crowdedOut {
		o.text = o.text[:start]
		o.emptying = o.depth
	}
}

// writeString takes p up to its first quote, and returns the rest.
func (o *outline) writeString(p []byte) (rest []byte) {
	quote := indexOr(p, '"')
	o.keepOfString(p[:quote])
	o.escaped = endsInEscape(p[:quote], o.escaped)
	if quote == len(p) {
		return nil
	}
	if o.escaped {
		o.keepOfString(p[quote : quote+1])
		o.escaped = false
		return p[quote+1:]
	}
	if o.stringLen == maxString && o.emptying == 0 {
		o.text = bytes.TrimRight(o.text, `\`) // The cut may have split an escape.
	}
	o.keep(p[quote : quote+1])
	o.inString = false
	return p[quote+1:]
}

func (o *outline) keepOfString(p []byte) {
	n := min(len(p), maxString-o.stringLen)
	o.keep(p[:n])
	o.stringLen += n
	o.cut += int64(len(p) - n)
}

// endsInEscape reports whether the byte after text is escaped, given whether its first byte is.
func endsInEscape(text []byte, escaped bool) bool {
	odd := false
	for i := len(text) - 1; i >= 0; i-- {
		if text[i] != '\\' {
			return odd
		}
		odd = !odd
	}
	return odd != escaped
}
