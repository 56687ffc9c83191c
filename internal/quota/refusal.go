package quota

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/replica"
)

// ErrLookAgain gives a call back to its caller, who may have a better place for it by now.
var ErrLookAgain = errors.New("the quota still has no room")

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
	if pause := &g.keeper.View().Ledger.Pause; pause.Strikes > 0 {
		r.Answer = pause.Run.Answer
	}
	return r
}

func (g *gate) forecast(a ledger.Attempt, ahead ledger.Backlog) ledger.Decision {
	v := g.keeper.View()
	return v.Ledger.Forecast(v.Now, g.policy, a, ahead)
}

// checkPlace returns an error if w should not join those who wait.
func (g *gate) checkPlace(w *waiter, a ledger.Attempt) error {
	d := g.forecast(a, g.queue.ahead(w.call))
	room := g.registry.MaxQueue
	if len(g.holds) == 0 {
		room += replica.MaxBatch // these wait for the keeper's word, not for a limit
	}
	if g.queue.len() >= room {
		d.Refusal = ledger.QueueFull
	}
	return g.checkWait(w, d)
}

// checkWait returns an error if w cannot afford the least wait that d forecasts.
func (g *gate) checkWait(w *waiter, d ledger.Decision) error {
	v, sent := g.keeper.View(), time.Now().Add(d.Wait)
	passes := func(t time.Time) bool { return d.Wait > 0 && !t.IsZero() && sent.After(t) }
	switch {
	case d.Refusal != "":
	case passes(w.deadline()) || d.Wait > 0 && sent.Equal(w.deadline()):
		d.Refusal = ledger.Deadline
	case passes(w.waitEnd()):
		d.Refusal = ledger.WaitTooLong
	case v.Ledger.Pause.Strikes > 0 && passes(g.giveUpAt(v, w)) && g.outlastsOutage(v, w):
		d.Refusal = ledger.LongOutage
	default:
		return nil
	}
	return g.refusal(d)
}

// outlastsOutage leaves out the queue, which moves only once the server is serving again.
func (g *gate) outlastsOutage(v replica.View, w *waiter) bool {
	wait := g.forecast(w.Attempt(), ledger.Backlog{}).Wait
	return wait > 0 && time.Now().Add(wait).After(g.giveUpAt(v, w))
}

// giveUpAt is when the server will have turned everything away for too long
// while w's call waited. It is zero if the last news was good.
func (g *gate) giveUpAt(v replica.View, w *waiter) time.Time {
	since := v.Ledger.Pause.Run.Since
	if since.IsZero() {
		return time.Time{}
	}
	return time.Now().Add(g.registry.MaxOutage - min(v.Now.Sub(since), time.Since(w.call.Began)))
}

// A look is a time at which a waiter leaves, if it is still queued.
type look struct {
	at     time.Time
	reason ledger.Reason
}

// firstLook has a zero time if there is none. The context ends its own deadline.
func (g *gate) firstLook(w *waiter) look {
	first := look{w.waitEnd(), ledger.WaitTooLong}
	add := func(at time.Time, reason ledger.Reason) {
		if !earliest(first.at, at).Equal(first.at) {
			first = look{at, reason}
		}
	}
	add(w.call.Timeout, ledger.Deadline)
	if deadline := w.deadline(); w.call.Movable && !deadline.IsZero() { // while there is time for an answer from elsewhere
		half := deadline.Sub(w.joined) / 2
		add(deadline.Add(-min(cmp.Or(g.patience.need(), half), half)), ledger.Deadline)
	}
	if v := g.keeper.View(); v.Ledger.Pause.Strikes > 0 {
		add(g.giveUpAt(v, w), ledger.LongOutage)
	}
	return first
}

// nextLook is soon enough to see an outage that has yet to begin.
func (g *gate) nextLook(w *waiter) time.Time {
	next := earliest(g.firstLook(w).at, time.Now().Add(max(g.registry.MaxOutage, time.Second)))
	if w.call.LookAgain > 0 {
		next = earliest(next, time.Now().Add(w.call.LookAgain))
	}
	if giveUp := g.giveUpAt(g.keeper.View(), w); giveUp.After(time.Now()) {
		next = earliest(next, giveUp)
	}
	return next
}

func (g *gate) checkOverdue(w *waiter) error {
	if l := g.firstLook(w); !l.at.IsZero() && !time.Now().Before(l.at) {
		d := g.forecast(w.Attempt(), ledger.Backlog{})
		d.Refusal = l.reason
		return g.refusal(d)
	}
	if w.call.LookAgain > 0 && (w.call.Movable || g.keeper.View().Ledger.Pause.Failing()) {
		return ErrLookAgain
	}
	return nil
}

// turnAway refuses those who cannot outlast what holds the whole queue. It
// looks at nobody else, so a pause costs no more for a long queue than a short one.
func (g *gate) turnAway() {
	if len(g.queue.expiries) == 0 && g.queue.movables.Len() == 0 {
		return
	}
	d := g.forecast(ledger.Attempt{}, ledger.Backlog{})
	if g.keeper.View().Ledger.Pause.Failing() {
		for e := g.queue.movables.Front(); e != nil; e = g.queue.movables.Front() {
			g.finish(e.Value.(*waiter), g.refusal(ledger.Decision{Refusal: ledger.LongOutage, Wait: d.Wait}))
		}
	}
	for d.Wait > 0 {
		w, ok := g.queue.expiries.takeDue(time.Now().Add(d.Wait - 1))
		if !ok {
			return
		}
		g.finish(w, g.checkWait(w, d))
	}
}
