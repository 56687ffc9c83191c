package sim

import (
	"bytes"
	"context"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

const (
	firstToken = 250 * time.Millisecond
	tokenTime  = 10 * time.Millisecond
)

// A call is the truth about a request. It travels in the context, under a key
// that only this package has, so the server need not read the body.
type call struct {
	prompt, cached, completion int64 // in tokens; a document's prompt is its pages
	takes                      time.Duration
	stream, ocr                bool
	model                      string // empty for Model
	body                       func(buffer []byte) []byte

	priority int
	tenant   string
	rare     bool          // it is one of the few that a situation sends beside its job
	patience time.Duration // until the caller gives up, if it ever does
	hangsUp  bool          // it does so without having set a deadline
	untimed  bool          // its wait is left out of the result

	number      uint64   // seeds the luck of its attempts
	alwaysMeets *failure // if its input is bad

	arrived           time.Time // when its last attempt reached the server
	attempts, answers int       // an answer is a 200
	ended, sentLate   bool      // it is late if it is sent once it has ended
}

// chat returns a call with a prompt of its own, at 3 to 6 bytes a token.
func chat(random *rand.Rand, prompt, completion int64) call {
	return chatOrStream(random, prompt, completion, false)
}

func chatOrStream(random *rand.Rand, prompt, completion int64, stream bool) call {
	m := message{id: random.Uint64(), size: sizeOf(prompt, bytesPerToken(random))}
	body := func(b []byte) []byte { return closeChat(m.appendTo(openChat(b), "user"), stream) }
	return call{prompt: prompt, completion: completion, takes: timeFor(completion), stream: stream, body: body}
}

// forModel returns c, sent to model in place of [Model].
func forModel(c call, model string) call {
	body := c.body
	c.model = model
	c.body = func(b []byte) []byte { return bytes.Replace(body(b), []byte(Model), []byte(model), 1) }
	return c
}

func timeFor(completion int64) time.Duration {
	return firstToken + time.Duration(completion)*tokenTime
}

func (c *call) path() string {
	if c.ocr {
		return "/v1/ocr"
	}
	return "/v1/chat/completions"
}

// cost is what the call is charged.
func (c *call) cost(resource mistraltest.Resource) int64 {
	if resource == mistraltest.Requests {
		return 1
	}
	return c.prompt - c.cached + c.completion
}

type callKey struct{}

func callOf(req *http.Request) *call { return req.Context().Value(callKey{}).(*call) }

// Priority is 1 for a request that its caller holds urgent, -1 for one that can wait, and otherwise 0.
func Priority(req *http.Request) int { return callOf(req).priority }

// Tenant names whom a request is for, or is empty.
func Tenant(req *http.Request) string { return callOf(req).tenant }

func (c *call) context(parent context.Context) (ctx context.Context, release func()) {
	ctx = context.WithValue(parent, callKey{}, c)
	switch {
	case c.patience == 0:
		return ctx, func() {}
	case c.hangsUp:
		ctx, hangUp := context.WithCancel(ctx)
		timer := time.AfterFunc(c.patience, hangUp)
		return ctx, func() {
			timer.Stop()
			hangUp()
		}
	}
	return context.WithTimeout(ctx, c.patience)
}

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// request writes the body in a buffer that is reused after recycle.
func (c *call) request(ctx context.Context) (req *http.Request, recycle func()) {
	buffer := buffers.Get().(*[]byte)
	*buffer = c.body((*buffer)[:0])
	req, _ = http.NewRequestWithContext(ctx, http.MethodPost, "http://127.0.0.1"+c.path(), bytes.NewReader(*buffer))
	req.Header["Content-Type"] = []string{"application/json"}
	return req, func() { buffers.Put(buffer) }
}
