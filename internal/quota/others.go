package quota

import (
	"cmp"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// othersLocked says whom w should leave room for, and for how long it can afford to. The ledger leaves the room.
func (w *waiter) othersLocked(now time.Time) (ledger.Others, ledger.Slack) {
	g := w.gate
	lane := g.queue.laneOf(w)

	var others ledger.Others
	others.Tokens, others.Tenants = lane.otherTenants(now, w.flow)
	if w.isSetAside() && lane.nobodyElseHasTime(w.flow) {
		// This call will probably time out, so it may use only the room that newer calls leave.
		others.Newcomers = g.arrivals.rate(now)
		return others, ledger.Slack{Known: true, MaxWait: 0}
	}

	timeout := cmp.Or(w.timeout(), g.patience.likelyTimeout(now, g.heldAt, w))
	maxWait, bounded := w.affordableWaitLocked(timeout)
	if !bounded {
		return others, ledger.Slack{}
	}
	if timeout > 0 && w.followsAnother {
		others.Pool = ledger.Pool{Workers: g.callers.most, MaxWait: maxWait, Takes: g.patience.takes}
	}
	return others, ledger.Slack{Known: true, MaxWait: maxWait, Age: now.Sub(w.call.Began)}
}

// affordableWaitLocked is how long a call with that timeout can spend in the queue, if there is a bound.
func (w *waiter) affordableWaitLocked(timeout time.Duration) (wait time.Duration, bounded bool) {
	longest := w.call.MaxWait
	if timeout == 0 {
		return longest, longest > 0
	}
	wait = timeout - w.gate.patience.answerTime()
	if longest > 0 {
		wait = min(wait, longest)
	}
	return wait, true
}
