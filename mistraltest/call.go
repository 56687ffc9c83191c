package mistraltest

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
)

// maxBody bounds a request's body.
const maxBody = 64 << 20

// A Call is a request, as [Config.Reply] sees it.
type Call struct {
	Number    int // from 1, in order of arrival
	Header    http.Header
	Model     string
	Stream    bool
	MaxTokens int64    // zero if absent
	Texts     []string // of the messages, or the inputs to embed
	Images    int
	Embedding bool
}

// A Reply is how the server answers a [Call].
type Reply struct {
	Text             string
	PromptTokens     int64
	CachedTokens     int64 // the part of PromptTokens that is not charged
	CompletionTokens int64
	Duration         time.Duration // until the last byte; a stream's first comes after a tenth of it
	Fault            *Fault        // if set, the call fails and is not counted
}

func (r Reply) cost() int64 { return r.PromptTokens - r.CachedTokens + r.CompletionTokens }

// DefaultReply answers at once with a few words. It charges a token for every
// four bytes of text, and 400 for an image.
func DefaultReply(c Call) Reply {
	r := Reply{PromptTokens: 400 * int64(c.Images)}
	for _, text := range c.Texts {
		r.PromptTokens += 3 + int64(len(text))/4
	}
	if !c.Embedding {
		r.Text, r.CompletionTokens = "Bonjour from the fake API.", 8
		if c.MaxTokens > 0 {
			r.CompletionTokens = min(r.CompletionTokens, c.MaxTokens)
		}
	}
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
	return &Fault{Status: status, Body: fmt.Sprintf(`{"object":"error","message":%s,"type":%q,"param":null,"code":%q}`, quote(message), kind, code)}
}

func quote(text string) []byte {
	data, _ := json.Marshal(text) // a string always marshals
	return data
}

func readCall(r *http.Request) (Call, *Fault) {
	call := Call{Header: r.Header, Embedding: strings.HasSuffix(r.URL.Path, "/embeddings")}
	if r.Method != http.MethodPost || !call.Embedding && !strings.HasSuffix(r.URL.Path, "/chat/completions") {
		return call, apiError(http.StatusNotFound, "mistraltest serves only chat completions and embeddings", "not_found", "404")
	}
	var body struct {
		Model     string
		Stream    bool
		MaxTokens int64 `json:"max_tokens"`
		Messages  []struct{ Content content }
		Input     content
	}
	if err := json.NewDecoder(io.LimitReader(r.Body, maxBody)).Decode(&body); err != nil || body.Model == "" {
		return call, apiError(http.StatusUnprocessableEntity, "The body is not a JSON request that names a model", "invalid_request_error", "422")
	}
	_, _ = io.Copy(io.Discard, r.Body) // so that net/http notices a caller who hangs up
	call.Model, call.Stream, call.MaxTokens, call.Texts = body.Model, body.Stream, body.MaxTokens, body.Input.texts
	for _, m := range body.Messages {
		call.Texts, call.Images = append(call.Texts, m.Content.texts...), call.Images+m.Content.images
	}
	return call, nil
}

// content is a string, a typed part, or a list of either.
type content struct {
	texts  []string
	images int
}

func (c *content) UnmarshalJSON(data []byte) error {
	switch data[0] {
	case '"':
		c.texts = []string{""}
		return json.Unmarshal(data, &c.texts[0])
	case '[':
		var parts []content
		err := json.Unmarshal(data, &parts)
		for _, part := range parts {
			c.texts, c.images = append(c.texts, part.texts...), c.images+part.images
		}
		return err
	}
	var part struct{ Type, Text string }
	err := json.Unmarshal(data, &part)
	if part.Type == "image_url" {
		c.images = 1
	} else if part.Text != "" {
		c.texts = []string{part.Text}
	}
	return err
}
