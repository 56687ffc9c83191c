package wire

import (
	"bytes"
	"slices"

	"github.com/tidwall/gjson"
)

// A Result is what a response body says of its call.
type Result struct {
	Usage
	ID, Model     string
	FinishReasons []string // at most maxChoices
	Failed        bool     // it reported an error after its 200
}

// Usage is the token count that the server reported.
type Usage struct {
	Reported                             bool
	Prompt, Output, Total, Cached, Audio int64
}

const (
	maxChoices = 16
	maxValue   = 4 << 10 // the longest value that is looked at
)

// MaxCount is a call's cost beyond belief, and yet far from overflow.
const MaxCount = 1 << 40

// Cost is what the usage is charged on route.
func (u Usage) Cost(route Route) int64 {
	if route.PromptOnly {
		return u.Prompt
	}
	return max(0, max(u.Total, u.Prompt+u.Output)-u.Cached-u.Audio)
}

// A resultReader finds a Result in a JSON body or an event stream that is
// written to it in pieces. A quoted key and its colon cannot occur inside a
// JSON string, so it searches for those and needs no framing: line ends, read
// sizes and event lengths make no difference, and memory is fixed.
type resultReader struct {
	Result
	usage   finder
	details *detailFinders // nil unless more than the usage is wanted
}

type detailFinders struct{ id, model, finish, failure finder }

func (r *resultReader) Write(p []byte) (int, error) {
	r.usage.search(p, `"usage"`, r.readUsage)
	if r.details == nil {
		return len(p), nil
	}
	if r.ID == "" {
		r.details.id.search(p, `"id"`, func(v []byte) { setOnce(&r.ID, v) })
	}
	if r.Model == "" {
		r.details.model.search(p, `"model"`, func(v []byte) { setOnce(&r.Model, v) })
	}
	r.details.finish.search(p, `"finish_reason"`, func(v []byte) {
		if r.noteError(v); len(r.FinishReasons) < maxChoices {
			r.FinishReasons = append(r.FinishReasons, CleanName(gjson.ParseBytes(v).Str))
		}
	})
	r.details.failure.search(p, `"object"`, r.noteError)
	return len(p), nil
}

func (r *resultReader) noteError(v []byte) { r.Failed = r.Failed || string(v) == `"error"` }

func setOnce(name *string, v []byte) {
	if *name == "" {
		*name = CleanName(gjson.ParseBytes(v).Str)
	}
}

func (r *resultReader) readUsage(v []byte) {
	var u Usage
	var read func(key, value gjson.Result) bool
	read = func(key, value gjson.Result) bool {
		count := int64(max(0, min(value.Num, MaxCount)))
		switch key.Str {
		case "prompt_tokens":
			u.Prompt, u.Reported = count, u.Reported || value.Type == gjson.Number
		case "total_tokens":
			u.Total, u.Reported = count, u.Reported || value.Type == gjson.Number
		case "completion_tokens":
			u.Output = count
		case "cached_tokens":
			u.Cached = count
		case "audio_tokens":
			u.Audio = count
		case "prompt_tokens_details":
			value.ForEach(read)
		}
		return true
	}
	if gjson.ParseBytes(v).ForEach(read); u.Reported {
		r.Usage = u
	}
}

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

// valueAfterKey cuts out the string or object that follows a colon. The value
// is nil if something else follows, or if data ends too soon to be complete.
func valueAfterKey(data []byte) (value []byte, complete bool) {
	const space = " \t\r\n"
	data, isKey := bytes.CutPrefix(bytes.TrimLeft(data, space), []byte(":"))
	if data = bytes.TrimLeft(data, space); len(data) == 0 {
		return nil, false
	}
	if !isKey || data[0] != '{' && data[0] != '"' {
		return nil, true
	}
	depth, inString := 0, false
	for i := 0; i < len(data); i++ {
		switch c := data[i]; {
		case c == '\\':
			i++
		case c == '"':
			inString = !inString
		case c == '{' && !inString:
			depth++
		case c == '}' && !inString:
			depth--
		}
		if depth == 0 && !inString {
			return data[:i+1], true
		}
	}
	return nil, false
}
