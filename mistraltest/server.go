// Package mistraltest is a fake Mistral API for tests.
//
// It serves chat completions, streams and embeddings, and enforces rate limits
// as recordings of the real API show them: requests count on arrival and tokens
// on completion, a call is refused when its prompt exceeds what is left, and a
// 429 carries only the limit that refused. Each model has its own counters.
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

	// BareStreams leaves limit headers off streams, as the API did for a year.
	BareStreams bool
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

	mu       sync.Mutex
	limits   []Limit
	counters map[counterKey]*counter // for each model that is called: a test's own bound
	counts   Counts
}

type counterKey struct {
	model    string
	resource Resource
	window   time.Duration
}

// NewServer returns a fake API with nothing spent.
func NewServer(c Config) *Server {
	if c.Reply == nil {
		c.Reply = DefaultReply
	}
	s := &Server{config: c, counters: map[counterKey]*counter{}}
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
	call, problem := readCall(r)
	if !sleep(r.Context(), s.config.NetworkDelay) {
		return
	}
	if problem != nil {
		s.fail(w, r, problem)
		return
	}
	s.mu.Lock()
	s.counts.Attempts++
	call.Number = s.counts.Attempts
	s.mu.Unlock()
	w.Header().Set("Mistral-Correlation-Id", fmt.Sprintf("fake-%d", call.Number))

	reply := s.config.Reply(call)
	switch fault := s.admit(w.Header(), call, reply); {
	case fault != nil:
		s.fail(w, r, fault)
	case call.Stream:
		s.stream(w, r, call, reply)
	default:
		s.complete(w, r, call, reply)
	}
}

// admit counts the request, or returns the fault that it meets.
func (s *Server) admit(h http.Header, call Call, reply Reply) *Fault {
	s.mu.Lock()
	defer s.mu.Unlock()
	if reply.Fault != nil {
		s.counts.Faults++
		return reply.Fault
	}
	now := s.now()
	for _, l := range s.limits {
		need := int64(1)
		if l.Resource == Tokens {
			need = max(1, reply.PromptTokens)
		}
		if c := s.counter(call, l); l.Max-c.used(now, l) < need {
			s.counts.Limited++
			return s.refuse(h, call, l)
		}
	}
	s.spend(call, Requests, 1)
	return nil
}

// charge counts the tokens of a call that has ended. It must hold the lock.
func (s *Server) charge(call Call, reply Reply, served bool) {
	s.spend(call, Tokens, reply.cost())
	s.counts.Tokens += reply.cost()
	if served {
		s.counts.Served++
	}
}

func (s *Server) spend(call Call, resource Resource, amount int64) {
	for _, l := range s.limits {
		if l.Resource == resource {
			s.counter(call, l).add(s.now(), l, amount)
		}
	}
}

func (s *Server) counter(call Call, l Limit) *counter {
	key := counterKey{call.Model, l.Resource, l.Window}
	if s.counters[key] == nil {
		s.counters[key] = &counter{}
	}
	return s.counters[key]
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
