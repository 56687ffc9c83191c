package sim

import (
	"context"
	"fmt"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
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
	Rare         bool          // it is an urgent call or a light tenant's, beside the job
	Timeout      time.Duration // zero for none
	Priority     int
	Began, Ended time.Duration
}

// Play runs the situation in simulated time, and gives every client the same
// calls. It calls atRest, unless that is nil, minutes after the last has ended.
func (s Situation) Play(t *testing.T, client Client, atRest func()) (outcome Outcome) {
	t.Helper()
	synctest.Test(t, func(*testing.T) {
		load := Load{Spell: s.spell, Transports: s.Transports, chargesOnArrival: s.NoOverdraft, quirks: s.quirks}
		r := newRun(load, client, s.Seed)
		job := s.job(dice{r.random})
		r.connect(s.limits(job, 1))
		if s.HasFallback() {
			r.server.addSpare(s.spareLoad(job))
		}

		calls, endings := s.sendAll(r, job)
		time.Sleep(settleTime)
		synctest.Wait() // The race detector needs this to see that any late attempt has ended.
		if atRest != nil {
			atRest()
		}

		outcome = Outcome{Calls: endings, Refused: int(r.server.refused.Load()), Failed: int(r.server.failed.Load())}
		for i := range calls {
			if breach := breachOf(&calls[i], endings[i]); breach != "" {
				outcome.Breaches = append(outcome.Breaches, fmt.Sprintf("call %d %s", i, breach))
			}
		}
	})
	return outcome
}

// sendAll sends the job and the rare calls, and returns them all with their endings.
func (s Situation) sendAll(r *run, job []call) ([]call, []Ending) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	giveUp := time.AfterFunc(horizon, cancel)
	defer giveUp.Stop()
	s.startQuirks(ctx, r.server)

	rare := s.rareCalls()
	calls := job
	for _, c := range rare {
		calls = append(calls, c.call)
	}
	endings := make([]Ending, len(calls))
	send := func(i int, transport http.RoundTripper) {
		c := &calls[i]
		e := Ending{Bad: c.alwaysMeets != nil, Rare: c.rare, Timeout: c.patience, Priority: c.priority, Began: r.elapsed()}
		e.Served = deliver(ctx, transport, c)
		e.Ended = r.elapsed()
		c.ended = true
		endings[i] = e
	}

	for i, c := range rare {
		r.callers.Go(func() {
			time.Sleep(c.at)
			send(len(job)+i, r.transports[0])
		})
	}
	s.dispatch(r, send)
	r.callers.Wait()
	return calls, endings
}

// dispatch has the pool or the random arrivals send the job's calls.
func (s Situation) dispatch(r *run, send func(i int, transport http.RoundTripper)) {
	if s.Workers > 0 {
		r.share(s.calls, s.Workers, func(w worker, i int) {
			send(i, w.transport)
			time.Sleep(s.rest)
		})
		return
	}
	for i := range s.calls {
		r.callers.Go(func() { send(i, r.transports[i%len(r.transports)]) })
		time.Sleep(nextArrival(r.random, s.demand*float64(s.PerMinute)))
	}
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

// typicalCall draws a call of half to twice the typical size.
func (s Situation) typicalCall(d dice, stream bool) call {
	prompt := int64(float64(s.prompt) * d.spread(0.5, 2))
	completion := int64(float64(s.completion) * d.spread(0.5, 2))
	return chatOrStream(d.Rand, prompt, completion, stream)
}

// job returns the situation's calls, without the rare ones.
func (s Situation) job(d dice) []call {
	calls := make([]call, s.calls)
	for i := range calls {
		c := s.typicalCall(d, s.streams)
		c.number = uint64(i)
		c.hangsUp = s.hangUp
		if !s.halfPatient || i%2 == 0 {
			c.patience = s.timeout
		}
		if s.priorities {
			c.priority = oneOf(d, 1, 0, 0, -1, -1)
		}
		if d.chance(s.badShare) {
			c.alwaysMeets = s.badFailure
		}
		s.label(&c)
		calls[i] = c
	}
	return calls
}

// limits returns share of the quota under which PerMinute of the calls fit in a minute.
func (s Situation) limits(calls []call, share float64) []mistraltest.Limit {
	var cost int64
	for i := range calls {
		cost += calls[i].cost(s.resource)
	}
	limits := boundBy(s.resource, int64(share*float64(cost*s.PerMinute))/int64(len(calls)))
	limits[0].Law = s.law
	return limits
}

func (s Situation) spareLoad(calls []call) Load {
	l := Load{Limits: s.limits(calls, 1), quirks: s.quirks}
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
