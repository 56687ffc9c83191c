// Package mistraltest is a fake Mistral API for tests.
//
// It serves chat, FIM and agents' completions, conversations, embeddings, OCR,
// transcription and speech, and it stores the agents and files that are posted
// to it. It enforces rate limits as recordings of the real API show them:
// requests count on arrival and tokens on completion, a call is refused when
// its prompt exceeds what is left, and a 429 carries only the limit that
// refused. Each model has its own counters.
//
// A [Limit] can also be hidden, as Mistral's limits on requests per second and
// on calls in flight are said to be. To test an agent, have [Config.Reply] read
// the request and answer with tool calls.
//
// A [Server] is an [http.Handler], and also an [http.RoundTripper] that needs
// no socket, so under [testing/synctest] an hour of traffic takes a moment.
package mistraltest

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"
)

// Config describes a fake API. The zero value has no limits and answers at once.
type Config struct {
	Limits  []Limit
	Headers Format // MistralHeaders by default

	// Strict answers 404 to a path that only ends as a route that it serves does, and to
	// a file that was never uploaded, 401 to a request without a bearer token, and 422 to an n above 128.
	Strict bool
	// BareStreams leaves limit headers off streams, as the API did for a year.
	BareStreams bool
	// CountRefusals makes a 429 for a limit use up a request, under every limit on requests.
	CountRefusals bool
	// ClockSkew is how far the server's clock is ahead of the caller's.
	ClockSkew time.Duration
	// NetworkDelay is the time that a request, and then its response, is under way.
	NetworkDelay time.Duration

	// Reply decides what becomes of a call, before limits are checked. It may
	// be called concurrently. By default it is DefaultReply.
	Reply func(Call) Reply
}

// A Format is a family of rate-limit headers.
type Format int

// The formats.
const (
	MistralHeaders Format = iota // x-ratelimit-{limit,remaining}-<resource>-<window>
	GenericHeaders               // x-ratelimit-{limit,remaining,reset}, for requests only
	LegacyHeaders                // ratelimitbysize-*, for tokens only
	NoHeaders                    // no headers, even on a 429
)

// Counts are what a [Server] has seen.
type Counts struct {
	Attempts int   // every request to a known route
	Served   int   // completed with status 200
	Limited  int   // refused with a 429 for a limit
	Faults   int   // failed by Config.Reply
	Tokens   int64 // charged
}

// A Server is a fake Mistral API. It is safe for concurrent use.
type Server struct {
	config Config

	// The maps grow with the models that a test calls and the things that it stores.
	mu       sync.Mutex
	limits   []Limit
	counters map[counterKey]*counter
	inFlight map[string]int64  // by model
	stored   map[string]prompt // agents, conversations and files, by id
	counts   Counts
}

// NewServer returns a fake API with nothing spent.
func NewServer(c Config) *Server {
	if c.Reply == nil {
		c.Reply = DefaultReply
	}
	s := &Server{
		config:   c,
		counters: map[counterKey]*counter{},
		inFlight: map[string]int64{},
		stored:   map[string]prompt{},
	}
	s.SetLimits(c.Limits...)
	return s
}

// SetLimits replaces the limits. What has been spent stays spent.
func (s *Server) SetLimits(limits ...Limit) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.limits = slices.Clone(limits)
	for i := range s.limits {
		if s.limits[i].Window <= 0 {
			s.limits[i].Window = time.Minute
		}
	}
}

// Counts returns the totals so far.
func (s *Server) Counts() Counts {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counts
}

func (s *Server) now() time.Time { return time.Now().Add(s.config.ClockSkew).Round(0) }

// ServeHTTP implements [http.Handler].
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	j, problem := s.read(r)
	if !sleep(r.Context(), s.config.NetworkDelay) {
		return
	}
	if problem != nil {
		s.fail(w, r, problem)
		return
	}
	s.mu.Lock()
	s.counts.Attempts++
	j.Number = s.counts.Attempts
	s.mu.Unlock()
	w.Header().Set("Mistral-Correlation-Id", fmt.Sprintf("fake-%d", j.Number))

	j.reply = s.config.Reply(j.Call)
	if fault := s.admit(w.Header(), j); fault != nil {
		s.fail(w, r, fault)
		return
	}
	if j.Stream && j.route.events != nil {
		s.stream(w, r, j)
		return
	}
	s.complete(w, r, j)
}

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	if d <= 0 {
		return true
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}
