// Package mistraltest is a fake Mistral API for tests.
//
// It serves chat, FIM and agents' completions, conversations, embeddings, OCR,
// transcription and speech, and it stores the agents and files that are posted
// to it. It enforces rate limits as recordings of the real API show them:
// requests count on arrival and tokens on completion, a call is refused when
// its prompt exceeds what is left, and a 429 carries only the limit that
// refused. Each model has its own counters.
//
// A [Server] is an [http.Handler], and also an [http.RoundTripper] that needs
// no socket, so under [testing/synctest] an hour of traffic takes a moment.
package mistraltest

import (
	"context"
	"fmt"
	"iter"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode/utf8"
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
	stored   map[string]prompt       // agents, conversations and files by id: likewise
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
	s := &Server{config: c, counters: map[counterKey]*counter{}, stored: map[string]prompt{}}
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

// A job is a call that is being served.
type job struct {
	Call
	route route
	reply Reply
	id    string // under which it is stored, if its route stores it
	keep  prompt

	name, purpose string // of a new agent or file, for the answer to repeat
}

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
	switch fault := s.admit(w.Header(), j); {
	case fault != nil:
		s.fail(w, r, fault)
	case j.Stream && j.route.events != nil:
		s.stream(w, r, j)
	default:
		s.complete(w, r, j)
	}
}

// admit counts the request, or returns the fault that it meets.
func (s *Server) admit(h http.Header, j *job) *Fault {
	s.mu.Lock()
	defer s.mu.Unlock()
	if j.reply.Fault != nil {
		s.counts.Faults++
		return j.reply.Fault
	}
	now := s.now()
	for l := range s.limitsOn(j) {
		if l.Max-s.counter(j, l).used(now, l) < j.need(l.Resource) {
			s.counts.Limited++
			return s.refuse(h, j, l)
		}
	}
	s.spend(j, Requests, 1)
	s.store(j)
	return nil
}

// need is how much of resource must be left for j to be admitted.
func (j *job) need(resource Resource) int64 {
	switch resource {
	case Tokens:
		return max(1, j.reply.PromptTokens)
	case j.route.resource:
		return j.cost()
	}
	return 1
}

// cost is what j is charged of its route's resource.
func (j *job) cost() int64 {
	switch j.route.resource {
	case Tokens:
		return j.reply.cost()
	case Pages:
		return max(1, j.reply.Pages)
	case AudioSeconds:
		return max(1, j.reply.AudioSeconds)
	case Characters:
		return int64(utf8.RuneCountInString(strings.Join(j.Texts, "")))
	}
	return 0
}

// The server's methods below must hold the lock.

// limitsOn yields the limits that j draws on: none unless it runs a model.
func (s *Server) limitsOn(j *job) iter.Seq[Limit] {
	return func(yield func(Limit) bool) {
		for _, l := range s.limits {
			ofOtherRoutes := l.Resource != j.route.resource && slices.Contains([]Resource{Tokens, Pages, AudioSeconds, Characters}, l.Resource)
			if j.route.resource != "" && !ofOtherRoutes && !yield(l) {
				return
			}
		}
	}
}

// charge counts the cost of a call that has ended.
func (s *Server) charge(j *job, served bool) {
	s.spend(j, j.route.resource, j.cost())
	if j.route.resource == Tokens {
		s.counts.Tokens += j.cost()
	}
	if served {
		s.counts.Served++
	}
}

func (s *Server) spend(j *job, resource Resource, amount int64) {
	for l := range s.limitsOn(j) {
		if l.Resource == resource {
			s.counter(j, l).add(s.now(), l, amount)
		}
	}
}

func (s *Server) counter(j *job, l Limit) *counter {
	key := counterKey{j.Model, l.Resource, l.Window}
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
