package quota

import (
	"container/list"
	"context"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A waiter is the part of a lease that queues. It is a [replica.Waiter], under its gate's lock.
type waiter struct {
	call   Call
	ctx    context.Context
	gate   *gate
	joined time.Time // this queue
	tokens int64     // estimated on joining
	done   chan struct{}

	list    *list.List // of its lane; nil once it has left
	place   *list.Element
	expiry  slot[*waiter]
	movable *list.Element
	forSize bool // it is held for its size
	passed  int  // by smaller ones, for that reason

	// Set when it leaves.
	left    time.Time
	attempt ledger.Attempt
	limit   string
	err     error
}

func (w *waiter) queued() bool { return w.list != nil }

// deadline is when the caller is known to stop listening, or zero.
func (w *waiter) deadline() time.Time {
	deadline, _ := w.ctx.Deadline()
	return earliest(deadline, w.call.Timeout)
}

// waitEnd is the end of the longest wait, or zero.
func (w *waiter) waitEnd() time.Time {
	if longest := w.gate.registry.MaxWait; longest > 0 {
		return w.call.Joined.Add(longest)
	}
	return time.Time{}
}

// pressedFor is how long after a wait a lone caller is taken for a backlog: its 429s against its waits.
const pressedFor = time.Minute

// lookAhead is how many of those behind an attempt the ledger is shown: larger groups against the time to weigh them.
const lookAhead = 8

// Attempt describes w as the head of the queue.
func (w *waiter) Attempt() ledger.Attempt { return w.attemptAt(time.Now()) }

func (w *waiter) attemptAt(now time.Time) ledger.Attempt {
	g := w.gate
	a := ledger.Attempt{Estimate: g.estimator.Estimate(w.call.Size), Billed: w.call.Billed, Lane: w.call.Lane, Resend: w.call.Resend}
	a.Suspect = w.call.Suspect
	a.Refused, a.Overdue = w.call.Refused, g.queue.passes[w.call.Lane] >= maxPasses
	a.Doubtful = w.list == &g.queue.lanes[w.call.Lane].aside
	a.Queued, a.Held = len(g.holds) > 0, min(now.Sub(w.joined), now.Sub(g.movedAt))
	if deadline := w.deadline(); !deadline.IsZero() {
		a.Timeout = deadline.Sub(w.call.Began)
	}
	a.Pressed = now.Before(g.heldAt.Add(pressedFor))
	a.OthersLeave = g.patience.timesOut(now)
	if a.Queued && g.inFlight == 0 && w.queued() {
		l := &g.queue.lanes[w.call.Lane]
		for next := l.next(w); next != nil && len(a.Behind) < lookAhead; next = l.next(next) {
			a.Behind = append(a.Behind, g.estimator.Estimate(next.call.Size))
		}
	}
	return a
}

func (w *waiter) Admit(a ledger.Attempt) bool {
	if !w.queued() {
		return false
	}
	g := w.gate
	g.finish(w, nil)
	g.queue.served(w.call.Lane)
	if w.attempt, g.movedAt = a, w.left; w.limit != "" {
		g.heldAt = w.left
	}
	g.totals.Requests++
	g.inFlight++
	return true
}

func (w *waiter) Hold(d ledger.Decision, storeErr error) bool {
	g := w.gate
	switch {
	case !w.queued():
	case d.Refusal != "":
		refusal := g.refusal(d)
		refusal.Cause = storeErr
		g.finish(w, refusal)
	default:
		g.holds.note(time.Now(), d.Limit)
		w.forSize = d.ForSize
		if err := g.checkWait(w, g.forecast(w.Attempt(), ledger.Backlog{})); err != nil {
			g.finish(w, err)
		} else {
			g.turnAway()
			return w.queued() && !g.queue.letPass(w)
		}
	}
	return w.queued()
}

// earliest takes a zero time for never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
