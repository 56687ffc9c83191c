package sim

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// leastJitter is how much the time to the server varies on the best of networks. It parts calls that are sent together.
const leastJitter = time.Millisecond

// A server is the base transport: the network, and behind it the fake API, which is told each call's true cost.
type server struct {
	load        Load
	seed        uint64
	skew, delay time.Duration
	started     time.Time

	api     *mistraltest.Server
	bucket  *bucket // enforces the binding limit in the API's place, if set
	history *headerHistory
	spare   *server // serves FallbackModel, if set

	refused, failed *atomic.Int64 // the client's quota 429s and other failures, on both models
}

func newServer(l Load, seed uint64, random *rand.Rand) *server {
	s := &server{
		load:    l,
		seed:    seed,
		skew:    time.Duration(random.Int64N(int64(4*time.Minute))) - 2*time.Minute,
		delay:   time.Duration(5+random.IntN(45)) * time.Millisecond,
		started: time.Now(),
		refused: new(atomic.Int64),
		failed:  new(atomic.Int64),
	}
	s.startAPI()
	return s
}

func (s *server) startAPI() {
	s.api = mistraltest.NewServer(mistraltest.Config{
		Headers:       s.load.Headers,
		BareStreams:   s.load.BareStreams,
		CountRefusals: s.load.quirks.countRefusals,
		ClockSkew:     s.skew,
		NetworkDelay:  s.delay,
		Reply:         reply,
	})
	s.history = new(headerHistory)
	if s.load.quirks.bucket {
		s.bucket = newBucket(s.load.Limits[0])
	}
	s.scaleLimit(1)
}

// scaleLimit sets the binding limit to a multiple of the load's, and returns it.
func (s *server) scaleLimit(by float64) mistraltest.Limit {
	limits := slices.Concat(s.load.Limits, s.load.quirks.hidden)
	limits[0].Max = int64(float64(limits[0].Max) * by)
	if s.bucket != nil {
		s.bucket.resize(limits[0].Max)
		s.api.SetLimits(limits[1:]...)
	} else {
		s.api.SetLimits(limits...)
	}
	return limits[0]
}

// addSpare has the server serve FallbackModel too, under l's limits and spell.
func (s *server) addSpare(l Load) {
	spare := *s
	spare.load = l
	spare.startAPI()
	s.spare = &spare
}

// RoundTrip carries req over the network to the model that it names, and the answer back.
func (s *server) RoundTrip(req *http.Request) (*http.Response, error) {
	target := s.serverFor(req)
	c := callOf(req)
	c.attempts++
	luck := s.luckOf(c, networkLuck)
	jitter := s.load.quirks.jitter

	if err := sleep(req.Context(), between(luck.Rand, 0, leastJitter+jitter)); err != nil {
		return nil, err
	}
	resp, err := target.attempt(req)
	if err != nil {
		return nil, err
	}
	target.spoilHeaders(resp, luck)
	if err := sleep(req.Context(), between(luck.Rand, 0, jitter)); err != nil {
		_ = resp.Body.Close()
		return nil, err
	}
	return resp, nil
}

// serverFor closes req's body, and reads it only if there is a choice of servers.
func (s *server) serverFor(req *http.Request) *server {
	defer func() { _ = req.Body.Close() }()
	if s.spare == nil {
		return s
	}
	body, _ := io.ReadAll(req.Body)
	if bytes.Contains(body, []byte(FallbackModel)) {
		return s.spare
	}
	return s
}

// An attempt has one luck for its failure, and another on the network.
const (
	failureLuck = 0
	networkLuck = 1 << 19
)

// luckOf returns dice for c's latest attempt. They depend on no other call, so a call has the same luck with every client.
func (s *server) luckOf(c *call, kind uint64) dice {
	return newDice(s.seed, c.number<<20|kind|uint64(c.attempts))
}

// attempt answers req, and records how.
func (s *server) attempt(req *http.Request) (*http.Response, error) {
	c := callOf(req)
	c.arrived = time.Now().Add(s.delay)
	c.sentLate = c.ended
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
	resp, err := serve(req.Context(), c)
	if err != nil {
		return nil, err
	}
	resp.Request = req
	switch resp.StatusCode {
	case http.StatusOK:
		c.answers++
		if s.load.cacheAdmitsFree {
			resp.Body = wholeUsage(c) // The fake API was told only of the part that is not cached.
		}
	case http.StatusTooManyRequests:
		s.refused.Add(1)
	}
	return resp, nil
}

func wholeUsage(c *call) io.ReadCloser {
	const format = `{"object":"chat.completion","usage":{"prompt_tokens":%d,"total_tokens":%d,"completion_tokens":%d,"prompt_tokens_details":{"cached_tokens":%d}}}`
	return io.NopCloser(strings.NewReader(fmt.Sprintf(format, c.prompt, c.prompt+c.completion, c.completion, c.cached)))
}

// serve has c served or refused under the limits.
func (s *server) serve(ctx context.Context, c *call) (*http.Response, error) {
	if s.bucket != nil {
		return s.serveFromBucket(ctx, c)
	}
	return s.callAPI(ctx, c)
}

// chargeAndServe has c charged before its work is done. The answer comes whole, even to a stream.
func (s *server) chargeAndServe(ctx context.Context, c *call) (*http.Response, error) {
	resp, err := s.serve(ctx, &call{prompt: c.prompt, completion: c.completion})
	if err != nil || resp.StatusCode != http.StatusOK {
		return resp, err
	}
	if err := sleep(ctx, c.takes); err != nil {
		return nil, err
	}
	return resp, nil
}

// serveOtherProgram starts a call that spends the quota, and that no client hears of.
func (s *server) serveOtherProgram(c call) {
	go func() { read(s.serve(context.Background(), &c)) }() //nolint:bodyclose // read closes it.
}

// dateIn is the Date header of an answer that is written after d.
func (s *server) dateIn(d time.Duration) string {
	return time.Now().Add(s.skew + d).UTC().Format(http.TimeFormat)
}

func sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return nil
	}
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
