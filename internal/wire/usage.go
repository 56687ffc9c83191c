package wire

import (
	"github.com/tidwall/gjson"
)

// A Result is what a response body says of its call.
type Result struct {
	Usage
	ID, Model     string
	Conversation  string
	Streamed      int64    // about how many tokens a stream has brought so far
	FinishReasons []string // at most maxChoices
	Failed        bool     // it reported an error after its 200
}

// Usage is the token count that the server reported.
type Usage struct {
	Reported                      bool
	Prompt, Output, Total, Cached int64
	Audio                         int64 // of the input, and not part of Prompt
	Reasoning                     int64 // part of Output
}

const (
	maxChoices = 16
	maxValue   = 4 << 10 // the longest value that is looked at
)

// MaxCount is a call's cost beyond belief, and yet far from overflow.
const MaxCount = 1 << 40

// Input is all the tokens that the model has read.
func (u Usage) Input() int64 { return u.Prompt + u.Audio }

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
	deltas  *deltaCounter  // nil unless the body is a stream
	details *detailFinders // nil unless more than the usage is wanted
}

type detailFinders struct {
	id, model, conversation, finish, object, event finder

	named func(conversation, model string) // may be nil
}

func (r *resultReader) Write(p []byte) (int, error) {
	r.usage.search(p, `"usage"`, r.readUsage)
	if r.deltas != nil {
		r.Streamed = r.deltas.add(p)
	}
	if r.details != nil {
		r.readDetails(p)
	}
	return len(p), nil
}

func (r *resultReader) readDetails(p []byte) {
	d, conversation, model := r.details, r.Conversation, r.Model
	if r.ID == "" {
		d.id.search(p, `"id"`, func(v []byte) { setOnce(&r.ID, v) })
	}
	if r.Model == "" {
		d.model.search(p, `"model"`, func(v []byte) { setOnce(&r.Model, v) })
	}
	if d.named != nil && r.Conversation == "" {
		d.conversation.search(p, `"conversation_id"`, func(v []byte) { setOnce(&r.Conversation, v) })
	}
	if d.named != nil && (r.Conversation != conversation || r.Model != model) {
		d.named(r.Conversation, r.Model)
	}
	d.finish.search(p, `"finish_reason"`, func(v []byte) {
		if r.noteError(v); len(r.FinishReasons) < maxChoices {
			r.FinishReasons = append(r.FinishReasons, CleanName(gjson.ParseBytes(v).Str))
		}
	})
	d.object.search(p, `"object"`, r.noteError)
	if r.deltas != nil {
		d.event.search(p, `"type"`, r.noteError)
	}
}

func (r *resultReader) noteError(v []byte) {
	r.Failed = r.Failed || string(v) == `"error"` || string(v) == `"conversation.response.error"`
}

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
		case "completion_tokens_details":
			u.Reasoning = int64(max(0, min(value.Get("reasoning_tokens").Num, MaxCount)))
		}
		return true
	}
	if gjson.ParseBytes(v).ForEach(read); u.Reported {
		r.Usage = u
	}
}
