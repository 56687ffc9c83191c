package wire

import (
	"bytes"
	"unicode/utf8"

	"github.com/tidwall/gjson"
)

// A deltaCounter reckons the tokens that a stream has brought, in case it ends before its usage.
// A delta is one token, whatever it holds, unless its content is longer than a word.
type deltaCounter struct {
	delta, content finder
	deltas, extra  int64
}

// add takes the next piece of the stream, and returns the count so far.
func (c *deltaCounter) add(p []byte) int64 {
	c.deltas += c.delta.count(p, `delta"`) // a chat's key, and the end of other routes' event types
	c.content.search(p, `"content"`, c.addContent)
	return c.deltas + c.extra
}

func (c *deltaCounter) addContent(v []byte) {
	const textKey, longestToken, bytesPerToken = `"text":`, 12, 4
	if v[0] != '"' { // typed chunks, as of reasoning
		if i := bytes.LastIndex(v, []byte(textKey)); i >= 0 {
			v, _ = valueAfterKey(v[i+len(textKey)-1:])
		}
	}
	if len(v) <= longestToken+len(`""`) {
		return
	}
	if text := gjson.ParseBytes(v).Str; utf8.RuneCountInString(text) > longestToken {
		c.extra += int64(len(text)/bytesPerToken) - 1
	}
}
