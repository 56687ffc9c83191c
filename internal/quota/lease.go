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

	call    Call
	answer  Answer
	held    int // how many of gates have issued a ticket
	gates   [2]*Gate
	tickets [2]Ticket
}

// Acquire waits until c may be sent on key's quota. The error is ctx's or a
// *RefusalError; the lease then tells of the wait and holds nothing.
func (r *Registry) Acquire(ctx context.Context, key Key, c Call) (*Lease, error) {
	l := &Lease{call: c}
	g := r.pin(key)
	gates := l.gates[:0]
	if r.budget != nil && c.Size != (Size{}) {
		// The budget comes first: a wait for it after the quota would bunch paced calls.
		gates = append(gates, r.budget)
		g.mu.Lock()
		l.call.estimate = g.estimate(c)
		g.mu.Unlock()
	}
	for i, gate := range append(gates, g) {
		gate.announce()
		ticket, err := gate.acquire(ctx, l)
		if err != nil {
			if i > 0 {
				r.budget.update(func() { r.budget.giveBack(l.tickets[0]) })
			}
			r.unpin(g)
			return l, err
		}
		l.tickets[i], l.held = ticket, i+1
	}
	g.announce()
	return l, nil
}

func (l *Lease) quota() (*Gate, Ticket) { return l.gates[l.held-1], l.tickets[l.held-1] }

// Estimate is what the lease has reserved.
func (l *Lease) Estimate() Estimate { return l.tickets[l.held-1].Estimate }

// Probe reports whether the call was sent alone, to see if a pause can end.
func (l *Lease) Probe() bool { return l.tickets[l.held-1].Probe }

// Observe teaches the quota from the head of the response.
func (l *Lease) Observe(a Answer) {
	l.answer = a
	g, t := l.quota()
	g.update(func() { g.apply(event{ticket: t, answer: a}) })
}

// Settle frees the lease and charges what the call cost.
func (l *Lease) Settle(tokens int64, u Usage) {
	g, t := l.quota()
	g.update(func() {
		if u != (Usage{}) {
			g.estimator.learn(l.call.Size, u)
		}
		g.totals.Tokens += tokens
		g.apply(event{ticket: t, answer: l.answer, settles: true, tokens: tokens})
	})
	if budget := g.registry.budget; l.held > 1 {
		budget.update(func() {
			budget.apply(event{ticket: l.tickets[0]})
			budget.apply(event{ticket: l.tickets[0], settles: true, tokens: tokens})
		})
	}
	g.registry.unpin(g)
}

// Count adds to the quota's totals of resends and 429s.
func (l *Lease) Count(retries, refused int64) {
	g, _ := l.quota()
	g.mu.Lock()
	defer g.mu.Unlock()
	g.totals.Retries += retries
	g.totals.Refused += refused
}

// ResendWait is the least time for which the quota would hold the call again.
func (l *Lease) ResendWait() time.Duration {
	g, t := l.quota()
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.ledger.Forecast(g.now(), g.policy, t.Estimate, 0, 0)
}

// AwaitSync waits until the store has what Settle charged, or has failed to take
// it, so that a process may exit after its last call.
func (l *Lease) AwaitSync() {
	for _, g := range l.gates[:l.held] {
		g.awaitSync()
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
