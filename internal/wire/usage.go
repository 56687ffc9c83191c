package wire

import "github.com/tidwall/gjson"

// Usage is what the server reported that a call has used.
type Usage struct {
	Reported bool // the tokens below were reported

	Prompt    int64
	Output    int64
	Total     int64
	Cached    int64 // part of Prompt
	Audio     int64 // of the input, and not part of Prompt
	Reasoning int64 // part of Output

	Pages        int64 // of a document that OCR has read
	AudioSeconds float64
}

// MaxCount is a call's cost beyond belief, and yet far from overflow.
const MaxCount = 1 << 40

// Input is all the tokens that the model has read.
func (u Usage) Input() int64 { return u.Prompt + u.Audio }

// Cost is what the usage is charged on route.
func (u Usage) Cost(route Route) int64 {
	if route.PromptOnly {
		return u.Prompt
	}
	total := max(u.Total, u.Prompt+u.Output)
	return max(0, total-u.Cached-u.Audio)
}

// readUsage takes an answer's "usage" object. One that counts no tokens leaves them as they were.
func (u *Usage) readUsage(object gjson.Result) {
	next := *u
	next.forgetTokens()
	object.ForEach(next.readMember)
	if next.Reported {
		*u = next
	}
	u.AudioSeconds = next.AudioSeconds
}

// forgetTokens leaves u as if no tokens had been reported.
func (u *Usage) forgetTokens() { *u = Usage{Pages: u.Pages, AudioSeconds: u.AudioSeconds} }

func (u *Usage) readMember(key, value gjson.Result) bool {
	switch key.Str {
	case "prompt_tokens":
		u.Prompt = count(value)
		u.Reported = u.Reported || value.Type == gjson.Number
	case "total_tokens":
		u.Total = count(value)
		u.Reported = u.Reported || value.Type == gjson.Number
	case "completion_tokens":
		u.Output = count(value)
	case "cached_tokens", "num_cached_tokens": // An answer may give the same count under several names.
		u.Cached = max(u.Cached, count(value))
	case "prompt_tokens_details", "prompt_token_details":
		u.Cached = max(u.Cached, count(value.Get("cached_tokens")))
		u.Audio = max(u.Audio, count(value.Get("audio_tokens")))
	case "completion_tokens_details":
		u.Reasoning = count(value.Get("reasoning_tokens"))
	case "prompt_audio_seconds":
		u.AudioSeconds = amount(value)
	}
	return true
}

// amount returns a number between 0 and MaxCount. Anything that is no number is 0.
func amount(value gjson.Result) float64 {
	if value.Num > 0 { // NaN is not.
		return min(value.Num, MaxCount)
	}
	return 0
}

func count(value gjson.Result) int64 { return int64(amount(value)) }
