package quota

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
)

// This file decides how long a call waits for a server that turns every attempt away.

// maxHosts is how many of the hosts last used are sure to be remembered as having answered.
const maxHosts = 1024

// lastFailure is what this process last saw fail on a quota.
type lastFailure struct {
	route string
	err   error // if the host was not reached
}

// noteAnswerLocked remembers that the gate's host has answered, with whatever status.
func (g *gate) noteAnswerLocked() {
	if !g.answered {
		g.answered = true
		g.registry.answered.Set(g.key.Host, true)
	}
}

// neverAnsweredLocked reports whether attempts fail to reach a host that has never answered this process.
func (g *gate) neverAnsweredLocked() bool {
	if g.answered || g.lastFailure.err == nil {
		return false
	}
	_, hostAnswered := g.registry.answered.Get(g.key.Host)
	return !hostAnswered
}

// forBreakerLocked describes a call that began at began, and has history h.
func (g *gate) forBreakerLocked(began time.Time, h breaker.History) breaker.Waiter {
	return breaker.Waiter{History: h, Age: time.Since(began), NeverAnswered: g.neverAnsweredLocked()}
}

// outageLeftLocked is how much longer w may wait, if nothing is served. It reports false if no attempt has failed since one was served.
func (g *gate) outageLeftLocked(w *waiter) (left time.Duration, failing bool) {
	v := g.keeper.ViewLocked()
	return v.Ledger.Breaker.OutageLeft(v.Now, g.registry.Outage, g.forBreakerLocked(w.call.Began, w.history.History))
}

// outlastsLocked reports whether the outage is sure to last longer than w may wait.
// The wait is the least that w would queue.
func (g *gate) outlastsLocked(w *waiter, wait time.Duration) bool {
	left, failing := g.outageLeftLocked(w)
	if !failing {
		return false
	}
	v := g.keeper.ViewLocked()
	b := &v.Ledger.Breaker
	if b.State(v.Now) != breaker.Serving && wait > max(0, left) {
		return true
	}
	failsUntil := b.Run.FailsUntil()
	return !failsUntil.IsZero() && failsUntil.Sub(v.Now) >= left
}

// nextOutageCheckLocked is when w should next ask whether an outage has outlasted it.
// The head of the queue is asked at every change, and this is for those behind it.
func (g *gate) nextOutageCheckLocked(w *waiter) time.Time {
	longest := g.registry.Outage.Longest
	if !g.answered {
		longest = min(longest, g.registry.Outage.NeverAnswered)
	}
	left, failing := g.outageLeftLocked(w)
	if !failing {
		return time.Now().Add(longest)
	}
	// Once its time is up, only the next failure can show that the outage goes on.
	return time.Now().Add(max(left, longest/10))
}
