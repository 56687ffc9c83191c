package quota

import (
	"container/list"
	"context"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A waiter is the part of a lease that queues. It is a [replica.Waiter], under its gate's lock.
type waiter struct {
	call    Call
	history History
	ctx     context.Context
	movable bool          // its call has another model to go to
	woken   chan struct{} // its call waits on this; nil until it has to

	gate           *gate
	flow           *flow
	joined         time.Time
	followsAnother bool  // it came soon after an attempt was served, as a worker's next job does
	tokens         int64 // estimated on joining

	list         *list.List // of its flow; nil once it has left
	place        *list.Element
	amongHurried *list.Element // of its flow; nil unless its timeout is short
	hasPassed    bool          // it has been let pass another, and keeps that place
	heldForSize  bool
	passed       int           // by others in its flow
	late         *RefusalError // it is expected to miss its deadline, and hears this if it does

	indexed

	// Set when it leaves.
	left    time.Time
	attempt ledger.Attempt
	charged float64 // to its tenant
	limit   string
	err     error
}

func (w *waiter) queued() bool { return w.list != nil }

func (w *waiter) wake() {
	select {
	case w.woken <- struct{}{}:
	default:
	}
}

// cost is what w is expected to add to its tenant's share.
func (w *waiter) cost() float64 { return w.gate.yardstick.expect(w.tokens) }

// deadline is when the caller is known to stop listening, or zero.
func (w *waiter) deadline() time.Time {
	deadline, _ := w.ctx.Deadline()
	return earliest(deadline, w.call.Timeout)
}

// timeout is the time from the start of w's call to its deadline, or zero.
func (w *waiter) timeout() time.Duration {
	deadline := w.deadline()
	if deadline.IsZero() {
		return 0
	}
	return deadline.Sub(w.call.Began)
}

// waitEnd is the end of the longest wait, or zero.
func (w *waiter) waitEnd() time.Time {
	if longest := w.call.MaxWait; longest > 0 {
		return w.call.Joined.Add(longest)
	}
	return time.Time{}
}

const (
	// backlogMemory is how long after the last queued call we still keep a safety margin.
	// Shorter causes more 429s; longer delays callers who are alone.
	backlogMemory = time.Minute
	// lookAhead is how many of the calls behind an attempt the ledger weighs with it.
	lookAhead = 8
)

// AttemptLocked describes w as the head of the queue.
func (w *waiter) AttemptLocked() ledger.Attempt { return w.attemptAtLocked(time.Now()) }

func (w *waiter) attemptAtLocked(now time.Time) ledger.Attempt {
	g := w.gate
	a := ledger.Attempt{
		Estimate:       g.estimator.Estimate(w.call.Size),
		Billed:         w.call.Billed,
		Lane:           w.call.Lane,
		Timeout:        w.timeout(),
		Shortfall:      w.history.Shortfall,
		Queued:         len(g.holds) > 0,
		RecentlyQueued: now.Sub(g.heldAt) < backlogMemory,
		Backlogged:     w.flow.backlog.standing(now),
		Overdue:        g.queue.passes.Overdue(w.call.Lane) || w.passed >= ledger.MaxPasses,
		AtHead:         min(now.Sub(w.joined), now.Sub(g.movedAt)),
	}
	a.OtherModels = g.account.otherModels(now)
	a.History = w.history.History
	a.Others, a.Slack = w.othersLocked(now)
	if a.Queued && g.inFlight == 0 && w.flow.head() == w {
		a.Behind = w.behindLocked()
	}
	return a
}

// behindLocked returns the estimates of the next few calls in w's flow.
func (w *waiter) behindLocked() []ledger.Estimate {
	var estimates []ledger.Estimate
	for next := w.flow.after(w); next != nil && len(estimates) < lookAhead; next = w.flow.after(next) {
		estimates = append(estimates, w.gate.estimator.Estimate(next.call.Size))
	}
	return estimates
}

// AdmitLocked implements [replica.Waiter].
func (w *waiter) AdmitLocked(a ledger.Attempt) bool {
	if !w.queued() {
		return false
	}
	g := w.gate
	w.flow.tenant.InFlight++ // Before it leaves the queue, so that its tenant is never idle.
	g.finishLocked(w, nil)
	g.queue.sent(w)
	g.throughput.sent(w.left, g.queue.since)
	g.account.admitted(w.left)
	w.attempt = a
	g.movedAt = w.left
	if w.limit != "" {
		g.heldAt = w.left
		w.flow.backlog.noteWait(w.left)
	}
	g.countSentLocked(w, 1)
	g.tellOfPauseLocked()
	return true
}

// DenyLocked implements [replica.Waiter].
func (w *waiter) DenyLocked(d ledger.Decision, storeErr error) bool {
	if !w.queued() {
		return false
	}
	g := w.gate
	if d.Refusal != "" {
		refusal := g.refusalLocked(d)
		refusal.Cause = storeErr
		g.finishLocked(w, refusal)
		return false
	}

	now := time.Now()
	g.holds.note(now, d.Limit)
	g.yardstick.heldBy(now, d.Resource, d.Wait)
	g.tellOfPauseLocked()
	if err := g.checkLocked(w); err != nil {
		g.finishLocked(w, err)
		return false
	}

	w.flow.backlog.noteWait(now)
	if d.ForAllModels {
		g.account.waits(now)
	}
	w.heldForSize = d.ForSize
	if w.amongHurried == nil {
		w.flow.yieldsToHurried = d.YieldsToHurried
	}
	passed := w.flow.letPass(w)
	return !passed
}
