package quota

import (
	"context"
	"time"
)

// A Lease is one attempt's hold on its quota, and on the budget if there is one.
// After a successful Acquire, call Observe once and then Settle once.
type Lease struct {
	Waited time.Duration // in the queue; zero if no limit held the call
	Limit  string        // what it waited for longest

	call   Call
	answer Answer
	gate   *Gate
	ticket Ticket
	budget *Ticket // nil if the call draws on none
}

// Acquire waits until c may be sent on key's quota. The error is ctx's or a
// *RefusalError; the lease then tells of the wait and holds nothing.
func (r *Registry) Acquire(ctx context.Context, key Key, c Call) (*Lease, error) {
	l := &Lease{call: c, gate: r.pin(key)}
	l.gate.announce()
	var err error
	if r.budget == nil || c.Size == (Size{}) {
		l.ticket, err = l.gate.acquire(ctx, l)
	} else {
		err = l.acquireWithBudget(ctx, r.budget)
	}
	if err != nil {
		r.unpin(l.gate)
		return l, err
	}
	l.gate.announce()
	return l, nil
}

// acquireWithBudget takes from the budget last, so that calls that are queued
// for one model do not hold what other models could spend.
func (l *Lease) acquireWithBudget(ctx context.Context, budget *Gate) (err error) {
	if err := budget.refuses(l.gate.estimateOf(l.call)); err != nil {
		return err
	}
	if l.ticket, err = l.gate.acquire(ctx, l); err != nil {
		return err
	}
	waited := l.Waited
	l.call.estimate = l.ticket.Estimate
	share, err := budget.acquire(ctx, l)
	if err != nil || l.Waited > waited { // the ticket is of no use, or too old to keep the pace
		l.gate.update(func() { l.gate.giveBack(l.ticket) })
		if err != nil {
			return err
		}
		l.call.Resend = true
		if l.ticket, err = l.gate.acquire(ctx, l); err != nil {
			budget.update(func() { budget.giveBack(share) })
			return err
		}
	}
	l.budget = &share
	return nil
}

// Estimate is what the lease has reserved.
func (l *Lease) Estimate() Estimate { return l.ticket.Estimate }

// Observe teaches the quota from the head of the response.
func (l *Lease) Observe(a Answer) {
	l.answer = a
	g, t := l.gate, l.ticket
	g.update(func() {
		paused := g.ledger.Pause.Until
		if g.apply(event{ticket: t, answer: a}); g.ledger.Pause.Until.After(paused) {
			g.turnAwayDoomed()
		}
	})
}

// Settle frees the lease and charges what the call cost.
func (l *Lease) Settle(tokens int64, u Usage) {
	g, t := l.gate, l.ticket
	g.update(func() {
		if u != (Usage{}) {
			g.estimator.learn(l.call.Size, u)
		}
		g.totals.Tokens += tokens
		g.apply(event{ticket: t, answer: l.answer, settles: true, tokens: tokens})
	})
	if budget := g.registry.budget; l.budget != nil {
		budget.update(func() {
			budget.apply(event{ticket: *l.budget})
			budget.apply(event{ticket: *l.budget, settles: true, tokens: tokens})
		})
	}
	g.registry.unpin(g)
}

// Count adds to the quota's totals of resends and 429s.
func (l *Lease) Count(retries, refused int64) {
	g := l.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	g.totals.Retries += retries
	g.totals.Refused += refused
}

// ResendWait is the least time for which the quota would hold the call again.
func (l *Lease) ResendWait() time.Duration {
	g, t := l.gate, l.ticket
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.ledger.Forecast(g.now(), g.policy, t.Estimate, 0, 0)
}

// AwaitSync waits until the store has what Settle charged, or has failed to take
// it, so that a process may exit after its last call.
func (l *Lease) AwaitSync() {
	if l.gate.awaitSync(); l.budget != nil {
		l.gate.registry.budget.awaitSync()
	}
}

// An event is a call to Observe or Settle, kept so that it can be played
// again on the ledger in the store.
type event struct {
	ticket  Ticket
	answer  Answer
	settles bool
	tokens  int64
}

func (e event) play(l *Ledger, now time.Time, p Policy) {
	if e.settles {
		l.Settle(now, p, e.ticket, e.answer, e.tokens)
	} else {
		l.Observe(now, p, e.ticket, e.answer)
	}
}

// update runs change under the lock, then lets the queue and the hooks react.
func (g *Gate) update(change func()) {
	g.mu.Lock()
	change()
	g.dispatch()
	g.mu.Unlock()
	g.announce()
}

func (g *Gate) apply(e event) {
	now := g.now()
	e.play(&g.ledger, now, g.policy)
	if g.link != nil {
		g.link.record(now, e)
	}
	g.reportSpend()
}

// giveBack undoes the admission of a call that was never sent.
func (g *Gate) giveBack(t Ticket) {
	g.totals.Requests--
	unsent := Answer{Outcome: Unsent}
	g.apply(event{ticket: t, answer: unsent})
	g.apply(event{ticket: t, answer: unsent, settles: true})
}
