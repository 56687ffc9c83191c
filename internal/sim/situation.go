package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"time"

	fake "github.com/mistralrate/mistralrate/mistraltest"
)

// Situations are small, so that a thousand are cheap to play. A store makes each call several times dearer.
const mostCalls, mostCallsOnAStore = 400, 120

// A Situation is one program's job and the server that it meets. [Draw] makes one from a seed.
type Situation struct {
	Seed       uint64
	PerMinute  int64 // the calls of mean size that the quota allows
	Workers    int   // of a pool; zero if calls arrive at random
	Transports int   // that the calls are spread over

	// NoOverdraft has the server charge tokens on arrival. Draw leaves it false: the real API
	// charges a call when it ends, so calls that are sent together can overdraw the limit.
	NoOverdraft bool

	calls  int
	demand float64       // of random arrivals, as a share of the quota
	rest   time.Duration // that a worker takes after each call

	prompt, completion int64 // typical sizes in tokens
	streams            bool
	priorities         bool

	timeout     time.Duration // zero for none
	hangUp      bool          // callers cancel at their timeout, and set no deadline
	halfPatient bool          // every other call has no timeout

	resource fake.Resource // that binds
	law      fake.Law
	spell    Spell

	badShare   float64 // of the inputs, which always fail
	badFailure *failure

	spare spare
}

// A spare is the state of [FallbackModel].
type spare string

const (
	noSpare        spare = ""
	healthySpare   spare = "is healthy"
	smallSpare     spare = "has a quarter of the quota"
	troubledSpare  spare = "shares the bad spell"
	downSpare      spare = "is down"
	rejectingSpare spare = "rejects every call"
)

// dice make a situation's choices.
type dice struct{ *rand.Rand }

func (d dice) chance(p float64) bool { return d.Float64() < p }

// spread draws from least to most so that each doubling is equally likely.
func (d dice) spread(least, most float64) float64 { return least * math.Pow(most/least, d.Float64()) }

func (d dice) seconds(least, most float64) time.Duration {
	return time.Duration(d.spread(least, most)) * time.Second
}

func oneOf[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

// Draw returns the situation of seed.
func Draw(seed uint64) Situation {
	d := dice{rand.New(rand.NewPCG(seed, math.MaxUint64))}
	s := Situation{Seed: seed, Transports: 1}
	s.drawQuota(d)
	s.drawCallers(d)
	s.drawTrouble(d)
	return s
}

func (s *Situation) drawQuota(d dice) {
	s.PerMinute = int64(d.spread(12, 900))
	s.resource, s.law = fake.Requests, fake.CalendarFixed
	if d.chance(0.5) {
		s.resource, s.law = fake.Tokens, fake.CalendarWeighted
	}
	if d.chance(0.5) {
		s.law = fake.Law(d.IntN(len(lawNames)))
	}
}

func (s *Situation) drawCallers(d dice) {
	minutes := d.spread(0.5, 7) // of quota that the job needs
	if d.chance(0.6) {
		s.Workers, s.rest = int(d.spread(1, 250)), oneOf(d, 0, 0, 100*time.Millisecond, time.Second)
	} else {
		s.demand = d.spread(0.15, 1.8)
		minutes = 6 * s.demand
	}
	s.calls = min(max(int(minutes*float64(s.PerMinute)), 15), mostCalls)
	s.prompt, s.completion = int64(d.spread(60, 5000)), int64(d.spread(15, 1200))
	s.streams, s.priorities = d.chance(0.3), d.chance(0.2)
	if d.chance(0.55) {
		// Even the longest answer leaves a fifth of the timeout to spare.
		s.timeout = max(d.seconds(10, 240), (timeFor(2*s.completion)*5/4).Truncate(time.Second)+time.Second)
		s.hangUp, s.halfPatient = d.chance(0.35), d.chance(0.15)
	}
	if d.chance(0.1) && s.Workers != 1 {
		s.Transports, s.calls = 2+d.IntN(3), min(s.calls, mostCallsOnAStore)
	}
	s.Workers = min(s.Workers, s.calls)
}

func (s *Situation) drawTrouble(d dice) {
	if d.chance(0.5) {
		// The spell starts before the job could have ended.
		soonestEnd := float64(s.calls) / float64(s.PerMinute) * 60
		s.spell = Spell{
			Share: oneOf(d, 0.15, 0.4, 0.7, 1, 1), Length: d.seconds(5, 360),
			start:   time.Duration(max(0, d.Float64()-0.2)*soonestEnd) * time.Second,
			failure: oneOf(d, unavailable, unavailable, overCapacity, overCapacity, internalError, badGateway, timedOut, dialRefused, brokenOff),
		}
	}
	if d.chance(0.25) {
		s.badShare, s.badFailure = oneOf(d, 0.02, 0.05, 0.2), oneOf(d, internalError, internalError, unavailable, timedOut, rejected)
	}
	if d.chance(0.3) {
		s.spare = oneOf(d, healthySpare, smallSpare, troubledSpare, downSpare, rejectingSpare)
	}
	if s.spare == troubledSpare && s.spell.Share == 0 {
		s.spare = healthySpare
	}
}

// Healthy reports whether the server answers every attempt that the quota has room for.
func (s Situation) Healthy() bool { return s.trouble() == noTrouble }

// BoundByTokens reports whether the limit that binds is on tokens, and not on requests.
func (s Situation) BoundByTokens() bool { return s.resource == fake.Tokens }

// HasFallback reports whether the server has [FallbackModel] too.
func (s Situation) HasFallback() bool { return s.spare != noSpare }

// String says in one line what the situation is.
func (s Situation) String() string {
	parts := []string{s.describeCallers(), s.describeTimeout(), s.describeQuota()}
	if s.priorities {
		parts = append(parts, "three priorities")
	}
	if s.Transports > 1 {
		parts = append(parts, fmt.Sprintf("%d transports on a store", s.Transports))
	}
	if p := s.spell; p.Share > 0 {
		parts = append(parts, fmt.Sprintf("%.0f%% get %s from %.0f s to %.0f s", 100*p.Share, p.failure.name, p.start.Seconds(), (p.start+p.Length).Seconds()))
	}
	if s.badShare > 0 {
		parts = append(parts, fmt.Sprintf("%.0f%% of inputs always get %s", 100*s.badShare, s.badFailure.name))
	}
	if s.HasFallback() {
		parts = append(parts, "the fallback "+string(s.spare))
	}
	return strings.Join(parts, "; ")
}

func (s Situation) describeCallers() string {
	kind := "calls"
	if s.streams {
		kind = "streams"
	}
	calls := fmt.Sprintf("%d %s of %.1f s", s.calls, kind, timeFor(s.completion).Seconds())
	switch {
	case s.Workers == 0:
		return fmt.Sprintf("%s arrive at %.0f%% of the quota", calls, 100*s.demand)
	case s.rest > 0:
		return fmt.Sprintf("%s in a pool of %d that rests %v", calls, s.Workers, s.rest)
	}
	return fmt.Sprintf("%s in a pool of %d", calls, s.Workers)
}

func (s Situation) describeTimeout() string {
	who := "all"
	if s.halfPatient {
		who = "half"
	}
	switch {
	case s.timeout == 0:
		return "no timeout"
	case s.hangUp:
		return fmt.Sprintf("%s hang up after %.0f s", who, s.timeout.Seconds())
	}
	return fmt.Sprintf("%s have a deadline of %.0f s", who, s.timeout.Seconds())
}

func (s Situation) describeQuota() string {
	if s.BoundByTokens() {
		return fmt.Sprintf("tokens for %d a minute, %s", s.PerMinute, lawNames[s.law])
	}
	return fmt.Sprintf("%d requests a minute, %s", s.PerMinute, lawNames[s.law])
}
