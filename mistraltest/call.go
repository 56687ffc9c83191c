package mistraltest

import (
	"encoding/json"
	"fmt"
	"net/http"
	"time"
)

// A Call is a request, as [Config.Reply] sees it.
type Call struct {
	Number    int // from 1, in order of arrival
	Header    http.Header
	Body      []byte // the JSON as it was sent; nil for an upload
	Route     string // as the API's reference spells it: "/v1/ocr", "/v1/conversations/{id}"
	Model     string // that runs: the agent's or the conversation's if the body names none
	Stream    bool
	MaxTokens int64 // of each choice; zero if absent
	Choices   int   // n; zero if absent
	// Texts are the messages or inputs, with the instructions, history and files
	// that the server adds. For OCR and transcription it is the file or its URL.
	Texts     []string
	Images    int
	Embedding bool
}

// A Reply is how the server answers a [Call].
type Reply struct {
	Text             string
	PromptTokens     int64
	CachedTokens     int64         // the part of PromptTokens that is not charged
	CompletionTokens int64         // of all choices
	Pages            int64         // that OCR reads; at least 1
	AudioSeconds     int64         // that a transcription hears; at least 1
	Duration         time.Duration // until the last byte; a stream's first comes after a tenth of it
	Fault            *Fault        // if set, the call fails and is not counted
	Finish           *Finish       // what follows the text; by default, the finish reason "stop"
}

// A Finish is how a completion or a conversation's answer ends. In a stream it
// comes last, once the Reply's Duration has passed.
type Finish struct {
	// Reason is the finish_reason of each choice, such as "length" or "error". By default it is
	// "tool_calls" if there are any, and "stop" if not. A conversation's answer has no reason.
	Reason    string
	ToolCalls []ToolCall
}

// A ToolCall asks the caller to run a function.
type ToolCall struct {
	ID        string // by default, one that no other call has
	Name      string
	Arguments string // JSON, or any text, to test an agent against a model's mistakes; "{}" by default
}

// DefaultReply answers at once with a few words. It charges a token for every
// four bytes of text, and 400 for an image. A document has one page, and a
// recording lasts a second.
func DefaultReply(c Call) Reply {
	const text = "Bonjour from the fake API."
	switch c.Route {
	case ocrRoute:
		return Reply{Text: text, Pages: 1}
	case transcriptionRoute:
		return Reply{Text: text, AudioSeconds: 1, PromptTokens: 5, CompletionTokens: 8}
	}
	r := Reply{PromptTokens: 400 * int64(c.Images)}
	for _, text := range c.Texts {
		r.PromptTokens += 3 + int64(len(text))/4
	}
	if c.Embedding {
		return r
	}
	tokensPerChoice := int64(8)
	if c.MaxTokens > 0 {
		tokensPerChoice = min(tokensPerChoice, c.MaxTokens)
	}
	r.Text = text
	r.CompletionTokens = tokensPerChoice * int64(max(1, c.Choices))
	return r
}

// A Fault is an error response. With no Status, the connection breaks instead.
type Fault struct {
	Status int
	Header http.Header
	Body   string
}

// Unavailable returns the 503 of a backend that cannot be reached.
func Unavailable() *Fault {
	return apiError(http.StatusServiceUnavailable, "Internal server error", "unreachable_backend", "1100")
}

// OverCapacity returns the 429 that means that Mistral is busy.
func OverCapacity() *Fault {
	return apiError(http.StatusTooManyRequests, "Service tier capacity exceeded for this model.", "service_tier_capacity_exceeded", "3505")
}

func apiError(status int, message, kind, code string) *Fault {
	body := fmt.Sprintf(`{"object":"error","message":%s,"type":%q,"param":null,"code":%q}`, quote(message), kind, code)
	return &Fault{Status: status, Body: body}
}

func quote(text string) []byte {
	data, _ := json.Marshal(text) // a string always marshals
	return data
}
