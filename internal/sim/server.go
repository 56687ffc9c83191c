package sim

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

const (
	truthHeader = "Sim-Truth" // tells the fake API what a call costs; no client sees it
	faultHeader = "Sim-Fault"
)

// A server is the base transport: the fake API, told each call's true cost.
type server struct {
	load        Load
	seed        uint64
	api         *mistraltest.Server
	skew, delay time.Duration
	started     time.Time
	refused     atomic.Int64 // the client's quota 429s
}

func newServer(l Load, seed uint64, random *rand.Rand) *server {
	s := &server{
		load: l, seed: seed, started: time.Now(),
		skew:  time.Duration(random.Int64N(int64(4*time.Minute))) - 2*time.Minute,
		delay: time.Duration(5+random.IntN(45)) * time.Millisecond,
	}
	s.api = mistraltest.NewServer(mistraltest.Config{
		Limits: l.Limits, Headers: l.Headers, BareStreams: l.BareStreams, Reply: s.reply, ClockSkew: s.skew, NetworkDelay: s.delay,
	})
	return s
}

func (s *server) RoundTrip(req *http.Request) (*http.Response, error) {
	_ = req.Body.Close()
	ctx, c := req.Context(), callOf(req)
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	c.arrived = time.Now().Add(s.delay)
	serve := s.serve
	if c.patience > 0 {
		serve = s.serveToTheEnd
	}
	resp, err := serve(ctx, c)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode == http.StatusTooManyRequests && resp.Header[faultHeader] == nil {
		s.refused.Add(1)
	}
	delete(resp.Header, faultHeader)
	resp.Request = req
	if s.load.cacheAdmitsFree && resp.StatusCode == http.StatusOK {
		// The fake API was told only of the part that is not cached.
		resp.Body = io.NopCloser(strings.NewReader(fmt.Sprintf(
			`{"object":"chat.completion","usage":{"prompt_tokens":%d,"total_tokens":%d,"completion_tokens":%d,"prompt_tokens_details":{"cached_tokens":%d}}}`,
			c.prompt, c.prompt+c.completion, c.completion, c.cached)))
	}
	return resp, nil
}

// serve sends a stand-in for the request, since parsing prompts would be most of the run.
func (s *server) serve(ctx context.Context, c *call) (*http.Response, error) {
	var truth []string
	for _, n := range [...]int64{s.needs(c), c.cached - (c.prompt - s.needs(c)), c.completion, int64(c.takes)} {
		truth = append(truth, strconv.FormatInt(n, 10))
	}
	req := (&http.Request{Method: http.MethodPost, URL: &url.URL{Path: c.path()}, Header: http.Header{truthHeader: truth}}).WithContext(ctx)
	if c.stream {
		req.Body = io.NopCloser(strings.NewReader(`{"model":"mistral-small-latest","stream":true}`))
		return s.api.RoundTrip(req)
	}
	// An answer that comes whole needs no goroutine or pipe.
	req.Body = io.NopCloser(strings.NewReader(`{"model":"mistral-small-latest"}`))
	if c.ocr {
		req.Body = io.NopCloser(bytes.NewReader(c.body(nil)))
	}
	w := &wholeAnswer{header: http.Header{}}
	s.api.ServeHTTP(w, req)
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return &http.Response{StatusCode: w.status, Header: w.header, Body: io.NopCloser(&w.Buffer), ContentLength: -1}, nil
}

type wholeAnswer struct {
	bytes.Buffer
	header http.Header
	status int
}

func (w *wholeAnswer) Header() http.Header    { return w.header }
func (w *wholeAnswer) WriteHeader(status int) { w.status = status }

// needs is the room that the call must find to be admitted.
func (s *server) needs(c *call) int64 {
	if s.load.cacheAdmitsFree {
		return c.prompt - c.cached
	}
	return c.prompt
}

// serveToTheEnd finishes and charges the call even if its caller leaves.
func (s *server) serveToTheEnd(ctx context.Context, c *call) (*http.Response, error) {
	type answer struct {
		resp *http.Response
		err  error
	}
	answers := make(chan answer)
	go func() {
		resp, err := s.serve(context.WithoutCancel(ctx), c) //nolint:bodyclose // Whoever gets it closes it.
		select {
		case answers <- answer{resp, err}:
		case <-ctx.Done():
			read(resp, err)
		}
	}()
	select {
	case a := <-answers:
		return a.resp, a.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (s *server) reply(call mistraltest.Call) mistraltest.Reply {
	var truth [4]int64
	for i, value := range call.Header[truthHeader] {
		truth[i], _ = strconv.ParseInt(value, 10, 64)
	}
	return mistraltest.Reply{
		Text: "Simulated words.", Fault: s.fault(call.Number),
		PromptTokens: truth[0], Pages: truth[0], CachedTokens: truth[1], CompletionTokens: truth[2], Duration: time.Duration(truth[3]),
	}
}

// fault is the failure that an attempt meets, if any.
func (s *server) fault(attempt int) (f *mistraltest.Fault) {
	spell, random := s.load.Spell, rand.New(rand.NewPCG(s.seed, uint64(attempt)))
	switch luck := random.Float64(); {
	case luck < s.load.Faults:
		f = []*mistraltest.Fault{mistraltest.Unavailable(), mistraltest.OverCapacity()}[random.IntN(2)]
	case luck < spell.Share && spell.covers(time.Since(s.started)):
		f = spell.fault()
	default:
		return nil
	}
	f.Header = http.Header{faultHeader: {"1"}}
	return f
}
