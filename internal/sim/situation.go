package sim

import (
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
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

	resource mistraltest.Resource // that binds
	law      mistraltest.Law
	spell    Spell

	badShare   float64 // of the inputs, which always fail
	badFailure *failure

	spare spare

	neighbours           neighbours
	tenants              int           // if there are many
	rareGap, rareTimeout time.Duration // of the rare calls, if there are any

	quirks     quirks
	quirkKinds []string
	quirkTexts []string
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

// Draw returns the situation of seed, on a server that behaves as the recordings show.
func Draw(seed uint64) Situation {
	s := Situation{Seed: seed, Transports: 1}
	d := newDice(seed, situationStream)
	s.drawQuota(d)
	s.drawCallers(d)
	s.drawTrouble(d)
	s.drawNeighbours(newDice(seed, neighboursStream))
	return s
}

func (s *Situation) drawQuota(d dice) {
	s.PerMinute = int64(d.spread(12, 900))
	s.resource = mistraltest.Requests
	s.law = mistraltest.CalendarFixed
	if d.chance(0.5) {
		s.resource = mistraltest.Tokens
		s.law = mistraltest.CalendarWeighted
	}
	if d.chance(0.5) {
		s.law = mistraltest.Law(d.IntN(len(lawNames)))
	}
}

func (s *Situation) drawCallers(d dice) {
	minutes := d.spread(0.5, 7) // of quota that the job needs
	if d.chance(0.6) {
		s.Workers = int(d.spread(1, 250))
		s.rest = oneOf(d, 0, 0, 100*time.Millisecond, time.Second)
	} else {
		s.demand = d.spread(0.15, 1.8)
		minutes = 6 * s.demand
	}
	s.calls = min(max(int(minutes*float64(s.PerMinute)), 15), mostCalls)
	s.prompt = int64(d.spread(60, 5000))
	s.completion = int64(d.spread(15, 1200))
	s.streams = d.chance(0.3)
	s.priorities = d.chance(0.2)
	if d.chance(0.55) {
		s.drawTimeout(d)
	}
	if d.chance(0.1) && s.Workers != 1 {
		s.Transports = 2 + d.IntN(3)
		s.calls = min(s.calls, mostCallsOnAStore)
	}
	s.Workers = min(s.Workers, s.calls)
}

// drawTimeout leaves even the longest answer a fifth of the timeout to spare.
func (s *Situation) drawTimeout(d dice) {
	longestAnswer := timeFor(2 * s.completion)
	shortest := (longestAnswer * 5 / 4).Truncate(time.Second) + time.Second
	s.timeout = max(d.seconds(10, 240), shortest)
	s.hangUp = d.chance(0.35)
	s.halfPatient = d.chance(0.15)
}

func (s *Situation) drawTrouble(d dice) {
	if d.chance(0.5) {
		s.drawSpell(d)
	}
	if d.chance(0.25) {
		s.badShare = oneOf(d, 0.02, 0.05, 0.2)
		s.badFailure = oneOf(d, internalError, internalError, unavailable, timedOut, rejected)
	}
	if d.chance(0.3) {
		s.spare = oneOf(d, healthySpare, smallSpare, troubledSpare, downSpare, rejectingSpare)
	}
	if s.spare == troubledSpare && s.spell.Share == 0 {
		s.spare = healthySpare
	}
}

// drawSpell starts one spell in five with the job, and the rest before the job could have ended.
func (s *Situation) drawSpell(d dice) {
	s.spell.Share = oneOf(d, 0.15, 0.4, 0.7, 1, 1)
	s.spell.Length = d.seconds(5, 360)
	progress := max(0, d.Float64()-0.2)
	s.spell.start = time.Duration(progress*s.soonestEnd().Seconds()) * time.Second
	s.spell.failure = oneOf(d, unavailable, unavailable, overCapacity, overCapacity, internalError, badGateway, timedOut, dialRefused, brokenOff)
}

// soonestEnd is how long the job takes at the quota's mean rate.
func (s Situation) soonestEnd() time.Duration {
	return time.Duration(s.calls) * time.Minute / time.Duration(s.PerMinute)
}

// Healthy reports whether the server answers every attempt that the quota has room for.
func (s Situation) Healthy() bool { return s.trouble() == noTrouble }

// StartsUnreachable reports whether every connection fails from the start, as it does to a wrong address.
func (s Situation) StartsUnreachable() bool {
	return s.spell.Share == 1 && s.spell.start == 0 && s.spell.failure.err != nil
}

// BoundByTokens reports whether the limit that binds is on tokens, and not on requests.
func (s Situation) BoundByTokens() bool { return s.resource == mistraltest.Tokens }

// HasFallback reports whether the server has [FallbackModel] too.
func (s Situation) HasFallback() bool { return s.spare != noSpare }
