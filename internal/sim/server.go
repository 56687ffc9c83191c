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

// truthHeader tells the fake API what a call costs. No client sees it.
const truthHeader = "Sim-Truth"

// A server is the base transport: the fake API, told each call's true cost.
type server struct {
	load        Load
	seed        uint64
	api         *mistraltest.Server
	skew, delay time.Duration
	started     time.Time
	spare       *server // serves FallbackModel, if set

	refused, failed *atomic.Int64 // the client's quota 429s and other failures, on both models
}

func newServer(l Load, seed uint64, random *rand.Rand) *server {
	s := &server{
		load: l, seed: seed, started: time.Now(), refused: new(atomic.Int64), failed: new(atomic.Int64),
		skew:  time.Duration(random.Int64N(int64(4*time.Minute))) - 2*time.Minute,
		delay: time.Duration(5+random.IntN(45)) * time.Millisecond,
	}
	s.api = s.newAPI()
	return s
}

func (s *server) newAPI() *mistraltest.Server {
	return mistraltest.NewServer(mistraltest.Config{
		Limits: s.load.Limits, Headers: s.load.Headers, BareStreams: s.load.BareStreams, Reply: reply, ClockSkew: s.skew, NetworkDelay: s.delay,
	})
}

// addSpare has the server serve FallbackModel too, under l's limits and spell.
func (s *server) addSpare(l Load) {
	spare := *s
	spare.load = l
	spare.api = spare.newAPI()
	s.spare = &spare
}

func (s *server) RoundTrip(req *http.Request) (*http.Response, error) {
	var body []byte
	if s.spare != nil {
		body, _ = io.ReadAll(req.Body)
	}
	_ = req.Body.Close()
	if bytes.Contains(body, []byte(FallbackModel)) {
		return s.spare.attempt(req)
	}
	return s.attempt(req)
}

func (s *server) attempt(req *http.Request) (*http.Response, error) {
	ctx, c := req.Context(), callOf(req)
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	c.arrived, c.attempts, c.sentLate = time.Now().Add(s.delay), c.attempts+1, c.ended
	if f := s.failureOf(c); f != nil {
		return s.fail(req, f)
	}
	serve := s.serve
	switch {
	case s.load.chargesOnArrival:
		serve = s.chargeAndServe
	case c.patience > 0:
		serve = s.serveToTheEnd
	}
	resp, err := serve(ctx, c)
	if err != nil {
		return nil, err
	}
	switch resp.StatusCode {
	case http.StatusOK:
		c.answers++
	case http.StatusTooManyRequests:
		s.refused.Add(1)
	}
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
		if a.err == nil && c.stream {
			a.resp.Body = relay(ctx, a.resp.Body)
		}
		return a.resp, a.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// relay returns a body that breaks when ctx ends, and reads stream to its end regardless.
func relay(ctx context.Context, stream io.ReadCloser) io.ReadCloser {
	reader, writer := io.Pipe()
	stop := context.AfterFunc(ctx, func() { writer.CloseWithError(ctx.Err()) })
	go func() {
		defer stop()
		_, err := io.CopyBuffer(writer, stream, make([]byte, 1024))
		writer.CloseWithError(err)
		_, _ = io.Copy(io.Discard, stream)
		_ = stream.Close()
	}()
	return reader
}

// chargeAndServe has c charged before its work is done. The answer comes whole, even to a stream.
func (s *server) chargeAndServe(ctx context.Context, c *call) (*http.Response, error) {
	resp, err := s.serve(ctx, &call{prompt: c.prompt, completion: c.completion})
	if err == nil && resp.StatusCode == http.StatusOK {
		if err := sleep(ctx, c.takes); err != nil {
			return nil, err
		}
	}
	return resp, err
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func reply(call mistraltest.Call) mistraltest.Reply {
	var truth [4]int64
	for i, value := range call.Header[truthHeader] {
		truth[i], _ = strconv.ParseInt(value, 10, 64)
	}
	return mistraltest.Reply{
		Text:         "Simulated words.",
		PromptTokens: truth[0], Pages: truth[0], CachedTokens: truth[1], CompletionTokens: truth[2], Duration: time.Duration(truth[3]),
	}
}

// failureOf returns the failure that c's latest attempt meets, if any. Its luck
// depends on no other call, so a call has the same luck with every client.
func (s *server) failureOf(c *call) *failure {
	spell, random := s.load.Spell, rand.New(rand.NewPCG(s.seed, c.number<<20|uint64(c.attempts)))
	switch luck := random.Float64(); {
	case luck < s.load.Faults:
		return oneOf(dice{random}, unavailable, overCapacity)
	case luck < spell.Share && spell.covers(c.arrived.Sub(s.started)):
		return spell.failure
	}
	return c.alwaysMeets
}
