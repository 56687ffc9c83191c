package sim

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// truthHeader tells the fake API what a call costs: its prompt, its cached
// tokens, its completion and its duration, in that order. No client sees it.
const truthHeader = "Sim-Truth"

// callAPI sends the fake API a stand-in for c, since parsing prompts would be most of a run.
func (s *server) callAPI(ctx context.Context, c *call) (*http.Response, error) {
	req := s.standIn(c).WithContext(ctx)
	if c.stream {
		return s.api.RoundTrip(req)
	}
	// An answer that comes whole needs no goroutine or pipe.
	w := &wholeAnswer{header: http.Header{}}
	s.api.ServeHTTP(w, req)
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return &http.Response{StatusCode: w.status, Header: w.header, Body: io.NopCloser(&w.Buffer), ContentLength: -1}, nil
}

func (s *server) standIn(c *call) *http.Request {
	prompt := s.needs(c)
	cached := c.cached - (c.prompt - prompt)
	var truth []string
	for _, n := range [...]int64{prompt, cached, c.completion, int64(c.takes)} {
		truth = append(truth, strconv.FormatInt(n, 10))
	}
	body := []byte(`{"model":"` + cmp.Or(c.model, Model) + `","stream":` + strconv.FormatBool(c.stream) + `}`)
	if c.ocr {
		body = c.body(nil)
	}
	return &http.Request{
		Method: http.MethodPost,
		URL:    &url.URL{Path: c.path()},
		Header: http.Header{truthHeader: truth},
		Body:   io.NopCloser(bytes.NewReader(body)),
	}
}

// needs is the room that the call must find to be admitted.
func (s *server) needs(c *call) int64 {
	if s.load.cacheAdmitsFree {
		return c.prompt - c.cached
	}
	return c.prompt
}

// reply answers a stand-in.
func reply(call mistraltest.Call) mistraltest.Reply {
	var truth [4]int64
	for i, value := range call.Header[truthHeader] {
		truth[i], _ = strconv.ParseInt(value, 10, 64)
	}
	return mistraltest.Reply{
		Text:             "Simulated words.",
		PromptTokens:     truth[0],
		Pages:            truth[0],
		CachedTokens:     truth[1],
		CompletionTokens: truth[2],
		Duration:         time.Duration(truth[3]),
	}
}

type wholeAnswer struct {
	bytes.Buffer
	header http.Header
	status int
}

func (w *wholeAnswer) Header() http.Header    { return w.header }
func (w *wholeAnswer) WriteHeader(status int) { w.status = status }
