package quota

import (
	"cmp"
	"fmt"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/replica"
)

// A RefusalError tells of an attempt that a gate will not admit.
type RefusalError struct {
	Reason ledger.Reason
	Wait   time.Duration // the least that it would have had to wait; zero if unknown
	Limit  string        // that holds the queue, if one does
	Answer string        // the server's last, if the quota is paused
	Cause  error         // the store's error, for StoreDown
}

func (r *RefusalError) Error() string { return fmt.Sprintf("%s: wait %v", r.Reason, r.Wait) }

func (g *gate) refusal(d ledger.Decision) *RefusalError {
	r := &RefusalError{Reason: d.Refusal, Wait: d.Wait, Limit: d.Limit}
	if d.Refusal == ledger.MonthSpent || d.Refusal == ledger.StoreDown {
		return r
	}
	r.Limit = cmp.Or(d.Limit, g.holds.current())
	if b := &g.keeper.View().Ledger.Breaker; b.Strikes > 0 {
		r.Answer = b.Run.Answer
	}
	return r
}

func (g *gate) forecast(a ledger.Attempt, ahead ledger.Backlog) ledger.Decision {
	v := g.keeper.View()
	return v.Ledger.Forecast(v.Now, g.policy, a, ahead)
}

// checkPlace returns an error if w should not join those who wait.
func (g *gate) checkPlace(w *waiter, a ledger.Attempt) error {
	d := g.forecast(a, g.queue.ahead(w))
	if err := g.checkWait(w, d); err != nil {
		return err
	}
	room := g.registry.MaxQueue
	if len(g.holds) == 0 {
		room += replica.MaxBatch // These wait for the keeper's word, not for a limit.
	}
	if g.queue.len < room {
		return nil
	}
	d.Refusal = ledger.QueueFull
	other := g.queue.makesWayFor(w)
	if other == nil {
		return g.refusal(d)
	}
	g.finish(other, g.refusal(ledger.Decision{Refusal: ledger.QueueFull}))
	return nil
}

// check returns an error if w, which is queued, should wait no longer.
func (g *gate) check(w *waiter) error {
	d := g.forecast(w.Attempt(), ledger.Backlog{})
	v, now := g.keeper.View(), time.Now()
	switch {
	case d.Refusal != "":
	case reached(now, w.waitEnd()):
		d.Refusal = ledger.WaitTooLong
	case reached(now, w.call.Timeout):
		d.Refusal = ledger.Deadline
	case v.Ledger.Breaker.State(v.Now) != breaker.Serving && d.Wait > 0 && reached(now.Add(d.Wait-1), g.giveUpAt(v, w.call)):
		d.Refusal = ledger.LongOutage
	}
	return g.checkWait(w, d)
}

// checkWait returns an error if w should not wait for as long as d forecasts.
func (g *gate) checkWait(w *waiter, d ledger.Decision) error {
	now := time.Now()
	late := d.Wait > 0 && reached(now.Add(d.Wait), w.deadline())
	tooLong := d.Wait > 0 && reached(now.Add(d.Wait-1), w.waitEnd())
	switch {
	case d.Refusal != "":
	case late && (tooLong || g.mayRefuseEarly(now, w)):
		d.Refusal = ledger.Deadline
	case tooLong:
		d.Refusal = ledger.WaitTooLong
	case late && w.late == nil:
		d.Refusal = ledger.Deadline
		w.late = g.refusal(d)
		w.wake()
		return nil
	default:
		return nil
	}
	return g.refusal(d)
}

// mayRefuseEarly reports whether w, which will miss its deadline, may be told so now.
// A pool of workers would answer with its next job, and lose all of them in a moment.
// So if another call has been late within w's timeout, w waits until its own time is up.
func (g *gate) mayRefuseEarly(now time.Time, w *waiter) bool {
	alone := w.late == nil && now.Sub(g.lateAt) > w.deadline().Sub(w.call.Began)
	g.lateAt = now
	return alone
}

// giveUpAt is when the server will have turned everything away for too long
// while c waited. It is zero if the last news was good.
func (g *gate) giveUpAt(v replica.View, c Call) time.Time {
	since := v.Ledger.Breaker.Run.Since
	if since.IsZero() {
		return time.Time{}
	}
	return time.Now().Add(g.registry.MaxOutage - min(v.Now.Sub(since), time.Since(c.Began)))
}

// reached reports whether t has come by now. A zero t never does.
func reached(now, t time.Time) bool { return !t.IsZero() && !now.Before(t) }

// earliest takes a zero time for never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
