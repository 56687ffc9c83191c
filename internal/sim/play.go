package sim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	fake "github.com/mistralrate/mistralrate/mistraltest"
)

// horizon is when a play stops waiting for a client that is stuck.
const horizon = 7 * 24 * time.Hour

// An Outcome is what became of a situation's calls under one client.
type Outcome struct {
	Calls    []Ending // in the same order for every client
	Refused  int      // attempts that met a quota's 429
	Failed   int      // attempts that failed in any other way
	Breaches []string // of what every client owes its caller
}

// An Ending is how one call ended. Its times count from the start of the play.
type Ending struct {
	Served       bool
	Bad          bool          // no client could have had it served
	Timeout      time.Duration // zero for none
	Priority     int
	Began, Ended time.Duration
}

// Play runs the situation in simulated time, and gives every client the same
// calls. It calls atRest, unless that is nil, minutes after the last has ended.
func (s Situation) Play(t *testing.T, client Client, atRest func()) (outcome Outcome) {
	t.Helper()
	synctest.Test(t, func(*testing.T) {
		load := Load{Spell: s.spell, Transports: s.Transports, chargesOnArrival: s.NoOverdraft}
		r := &run{Load: load, seed: s.Seed, random: rand.New(rand.NewPCG(s.Seed, 0)), client: client}
		calls := s.job(r.random)
		r.connect(s.limits(calls, 1))
		if s.HasFallback() {
			r.server.addSpare(s.spareLoad(calls))
		}
		ctx, giveUp := context.WithCancel(context.Background())
		defer time.AfterFunc(horizon, giveUp).Stop()

		outcome.Calls = make([]Ending, len(calls))
		s.dispatch(r, func(i int, transport http.RoundTripper) {
			c, began := &calls[i], time.Since(r.server.started)
			served := deliver(ctx, transport, c)
			c.ended = true
			outcome.Calls[i] = Ending{served, c.alwaysMeets != nil, c.patience, c.priority, began, time.Since(r.server.started)}
		})
		time.Sleep(settleTime)
		synctest.Wait() // The race detector needs this to see that any late attempt has ended.
		if atRest != nil {
			atRest()
		}
		outcome.Refused, outcome.Failed = int(r.server.refused.Load()), int(r.server.failed.Load())
		for i := range calls {
			if breach := breachOf(&calls[i], outcome.Calls[i]); breach != "" {
				outcome.Breaches = append(outcome.Breaches, fmt.Sprintf("call %d %s", i, breach))
			}
		}
	})
	return outcome
}

func breachOf(c *call, e Ending) string {
	switch {
	case e.Ended >= horizon:
		return "never ended"
	case e.Timeout > 0 && e.Ended-e.Began > e.Timeout+time.Second:
		return "outlasted its timeout"
	case c.sentLate:
		return "was sent after it had ended"
	case c.answers > 1:
		return "was answered twice"
	case c.answers == 1 && !e.Served && e.Timeout == 0:
		return "was answered, but its caller did not get the answer"
	}
	return ""
}

// job returns the situation's calls. Their sizes run from half to twice the typical.
func (s Situation) job(random *rand.Rand) []call {
	d, calls := dice{random}, make([]call, s.calls)
	for i := range calls {
		c := chatOrStream(random, int64(float64(s.prompt)*d.spread(0.5, 2)), int64(float64(s.completion)*d.spread(0.5, 2)), s.streams)
		c.number, c.hangsUp = uint64(i), s.hangUp
		if !s.halfPatient || i%2 == 0 {
			c.patience = s.timeout
		}
		if s.priorities {
			c.priority = oneOf(d, 1, 0, 0, -1, -1)
		}
		if d.chance(s.badShare) {
			c.alwaysMeets = s.badFailure
		}
		calls[i] = c
	}
	return calls
}

// limits returns share of the quota under which PerMinute of the calls fit in a minute.
func (s Situation) limits(calls []call, share float64) []fake.Limit {
	var cost int64
	for i := range calls {
		cost += calls[i].cost(s.resource)
	}
	limits := boundBy(s.resource, int64(share*float64(cost*s.PerMinute))/int64(len(calls)))
	limits[0].Law = s.law
	return limits
}

func (s Situation) spareLoad(calls []call) Load {
	l := Load{Limits: s.limits(calls, 1)}
	switch s.spare {
	case smallSpare:
		l.Limits = s.limits(calls, 0.25)
	case troubledSpare:
		l.Spell = s.spell
	case downSpare:
		l.Spell = Spell{Share: 1, Length: horizon, failure: unavailable}
	case rejectingSpare:
		l.Spell = Spell{Share: 1, Length: horizon, failure: rejected}
	}
	return l
}

// dispatch has the pool or the random arrivals send every call, and waits for them.
func (s Situation) dispatch(r *run, send func(i int, transport http.RoundTripper)) {
	defer r.callers.Wait()
	if s.Workers == 0 {
		for i := range s.calls {
			r.callers.Go(func() { send(i, r.transports[i%len(r.transports)]) })
			time.Sleep(time.Duration(r.random.ExpFloat64() * float64(time.Minute) / (s.demand * float64(s.PerMinute))))
		}
		return
	}
	var taken atomic.Int64
	r.spawn(s.Workers, func(transport http.RoundTripper, _ *rand.Rand) {
		for n := taken.Add(1); n <= int64(s.calls); n = taken.Add(1) {
			send(int(n-1), transport)
			time.Sleep(s.rest)
		}
	})
}
