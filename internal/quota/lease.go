package quota

import (
	"context"
	"errors"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A Lease is one attempt's hold on its quota, from the queue to its end.
// After a successful Acquire, call Observe once and then Settle once.
type Lease struct {
	waiter
	answer ledger.Answer
}

// Estimate is what the lease has reserved.
func (l *Lease) Estimate() ledger.Estimate { return l.attempt.Estimate }

// An Outlook is what a quota makes of a failed attempt, and what a resend would meet.
type Outlook struct {
	breaker.Finding
	Wait   time.Duration // the least that it would queue
	GiveUp time.Time     // when the call will have been turned away for too long; zero if all is well
}

// Observe teaches the quota from the start of the response, and returns the outlook if that is a failure.
// A negative cost is estimated afresh, since others' answers may have taught much during its flight.
func (l *Lease) Observe(a ledger.Answer) (o Outlook) {
	g := l.gate
	g.update(func() {
		if a.Cost < 0 {
			a.Cost = g.estimator.Estimate(l.call.Size).Cost
		}
		l.answer = a
		if g.keeper.Observe(l.attempt, a); !a.Outcome.Accepted() {
			v := g.keeper.View()
			o = Outlook{v.Ledger.Judge(v.Now, l.attempt, a), g.forecast(l.attempt, ledger.Backlog{}).Wait, g.giveUpAt(v, l.call)}
		}
	})
	return o
}

// Settle frees the lease and charges what the attempt cost. The usage is zero if none was reported.
func (l *Lease) Settle(tokens int64, u estimate.Usage) {
	g := l.gate
	g.update(func() {
		now, reported := time.Now(), u != estimate.Usage{}
		if reported {
			g.estimator.Learn(l.call.Size, u)
		}
		switch {
		case !reported && l.limit != "" && errors.Is(l.ctx.Err(), context.Canceled):
			g.patience.hungUp(now, now.Sub(l.call.Began))
		case l.answer.Outcome.Accepted():
			g.patience.served(now.Sub(l.left))
		}
		g.queue.ended(&l.waiter, g.yardstick.measure(l.answer, tokens, now.Sub(l.left)))
		g.inFlight, g.endedAt = g.inFlight-1, now
		g.totals.Tokens += tokens
		l.flow.tenant.Tokens += tokens
		g.keeper.Settle(l.attempt, l.answer, tokens)
	})
	g.registry.unpin(g)
}

// Count adds to the quota's totals what only the layers above can tell.
func (l *Lease) Count(add func(*Totals)) {
	if g := l.gate; g != nil {
		g.Lock()
		defer g.Unlock()
		add(&g.totals)
	}
}

// AwaitSync waits until the store has what Settle charged, or has failed to take
// it, so that a process may exit after its last call.
func (l *Lease) AwaitSync() { l.gate.keeper.Await() }
