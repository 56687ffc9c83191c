package quota

import (
	"cmp"
	"fmt"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/replica"
)

// A RefusalError tells of an attempt that a gate will not admit.
type RefusalError struct {
	Reason ledger.Reason
	Wait   time.Duration // the least that it would have had to wait; zero if unknown
	Limit  string        // that holds the queue, if one does
	Answer string        // the server's last, if the quota is paused or in an outage
	Cause  error         // the store's error for StoreDown, or the base's for LongOutage
}

func (r *RefusalError) Error() string { return fmt.Sprintf("%s: wait %v", r.Reason, r.Wait) }

func (g *gate) refusalLocked(d ledger.Decision) *RefusalError {
	r := &RefusalError{Reason: d.Refusal, Wait: d.Wait, Limit: d.Limit}
	if d.Refusal == ledger.MonthSpent || d.Refusal == ledger.StoreDown {
		return r
	}
	r.Limit = cmp.Or(d.Limit, g.holds.current())
	b := &g.keeper.ViewLocked().Ledger.Breaker
	if b.Strikes > 0 || d.Refusal == ledger.LongOutage {
		r.Answer = b.Run.Answer
	}
	if d.Refusal == ledger.LongOutage {
		r.Cause = g.lastFailure.err
	}
	return r
}

func (g *gate) forecastLocked(a ledger.Attempt, ahead ledger.Backlog) ledger.Decision {
	v := g.keeper.ViewLocked()
	return v.Ledger.Forecast(v.Now, g.policy, a, ahead)
}

// checkPlaceLocked returns an error if w should not join those who wait.
func (g *gate) checkPlaceLocked(w *waiter, a ledger.Attempt) error {
	d := g.forecastLocked(a, g.queue.ahead(w))
	if err := g.checkWaitLocked(w, d); err != nil {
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
		return g.refusalLocked(d)
	}
	g.finishLocked(other, g.refusalLocked(ledger.Decision{Refusal: ledger.QueueFull}))
	return nil
}

// recheckLocked takes w out of the queue if it should wait no longer.
func (g *gate) recheckLocked(w *waiter) {
	if err := g.checkLocked(w); err != nil {
		g.finishLocked(w, err)
		g.keeper.ServeLocked()
	}
}

// nextCheckLocked is when time alone could next make checkLocked refuse w.
func (g *gate) nextCheckLocked(w *waiter) time.Time {
	return earliest(earliest(w.waitEnd(), w.call.Timeout), g.nextOutageCheckLocked(w))
}

// checkLocked returns an error if w, which is queued, should wait no longer.
func (g *gate) checkLocked(w *waiter) error {
	d := g.forecastLocked(w.AttemptLocked(), ledger.Backlog{})
	if d.Refusal == "" {
		d.Refusal = g.timeIsUpLocked(w, d.Wait)
	}
	return g.checkWaitLocked(w, d)
}

// timeIsUpLocked returns the bound that w has reached, if any. The wait is the least that it would still queue.
func (g *gate) timeIsUpLocked(w *waiter, wait time.Duration) ledger.Reason {
	now := time.Now()
	switch {
	case reached(now, w.waitEnd()):
		return ledger.WaitTooLong
	case reached(now, w.call.Timeout):
		return ledger.Deadline
	case g.outlastsLocked(w, wait):
		return ledger.LongOutage
	}
	return ""
}

// checkWaitLocked returns an error if w should not wait for as long as d forecasts.
func (g *gate) checkWaitLocked(w *waiter, d ledger.Decision) error {
	if d.Refusal != "" {
		return g.refusalLocked(d)
	}
	if d.Wait <= 0 {
		return nil
	}
	now := time.Now()
	late := reached(now.Add(d.Wait), w.deadline())
	tooLong := w.call.MaxWait > 0 && now.Add(d.Wait).After(w.waitEnd())
	if !late && !tooLong {
		return nil
	}
	if !late {
		d.Refusal = ledger.WaitTooLong
		return g.refusalLocked(d)
	}
	d.Refusal = ledger.Deadline
	if tooLong || g.mayRefuseEarlyLocked(now, w) {
		return g.refusalLocked(d)
	}
	if w.late == nil {
		w.late = g.refusalLocked(d)
		w.wake()
	}
	return nil
}

// mayRefuseEarlyLocked reports whether w, which will miss its deadline, may be told so now.
// A pool of workers would answer with its next job, and lose all of them in a moment.
// So if another call has been late within w's timeout, w waits until its own time is up.
func (g *gate) mayRefuseEarlyLocked(now time.Time, w *waiter) bool {
	alone := w.late == nil && now.Sub(g.lateAt) > w.deadline().Sub(w.call.Began)
	g.lateAt = now
	return alone
}

// reached reports whether t has come by now. A zero t never does.
func reached(now, t time.Time) bool { return !t.IsZero() && !now.Before(t) }

// earliest takes a zero time for never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() {
		return b
	}
	if !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
