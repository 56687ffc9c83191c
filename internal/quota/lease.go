package quota

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A Lease is one attempt's share of its quota, from the queue to its end.
// After a successful Acquire, call Observe and then Settle. A second call of either does nothing.
//
// Announce, Observe and Settle run the user's hook and logger last, so a panic there loses nothing.
type Lease struct {
	waiter
	answer   ledger.Answer
	observed atomic.Bool
	settled  atomic.Bool
}

// Estimate is what the lease has reserved.
func (l *Lease) Estimate() ledger.Estimate { return l.attempt.Estimate }

// Announce tells the registry's hook what the admission has changed.
func (l *Lease) Announce() { l.gate.announce() }

// An Outlook is what a quota makes of a failed attempt, and what a resend would meet.
type Outlook struct {
	breaker.Finding
	Down    bool          // the quota is paused for an outage, or for 429s that last
	Wait    time.Duration // the least that it would queue
	MaxWait time.Duration // the longest that it may queue; zero for no bound
	GiveUp  time.Time     // when it is too late to send the call again, if nothing is served; zero if all is well
}

// A Contact says whether an attempt reached its host. The zero value tells nothing.
type Contact struct {
	Answered bool  // a response came, with whatever status
	Err      error // or else why the host was not reached
}

// Observe teaches the quota from the start of the response, and returns the outlook if that is a failure.
// A negative cost is estimated afresh, since others' answers may have taught much during its flight.
func (l *Lease) Observe(a ledger.Answer, c Contact) Outlook {
	var outlook Outlook
	if l.observed.Swap(true) {
		return outlook
	}
	g := l.gate
	g.update(func() {
		if a.Cost < 0 {
			a.Cost = g.estimator.Estimate(l.call.Size).Cost
		}
		l.answer = a
		g.keeper.ObserveLocked(l.attempt, a)
		if c.Answered {
			g.noteAnswerLocked()
		}
		if a.Failure().Cause != "" {
			g.lastFailure = lastFailure{route: l.call.Route, err: c.Err}
		}
		if !a.Outcome.Accepted() {
			outlook = l.outlookLocked()
		}
	})
	return outlook
}

func (l *Lease) outlookLocked() Outlook {
	g := l.gate
	v := g.keeper.ViewLocked()
	b := &v.Ledger.Breaker
	o := Outlook{
		Finding: b.Judge(v.Now, g.policy.Backoff, l.attempt.Attempt, l.answer.Failure()),
		MaxWait: l.call.MaxWait,
		Down:    b.Down(v.Now),
		Wait:    g.forecastLocked(l.attempt, ledger.Backlog{}).Wait,
	}
	if left, failing := b.LastChance(v.Now, g.registry.Outage, g.forBreakerLocked(l.call.Began, o.History)); failing {
		o.GiveUp = time.Now().Add(left)
	}
	return o
}

// Settle frees the lease and charges what the attempt cost. The usage is zero if none was reported.
func (l *Lease) Settle(tokens int64, u estimate.Usage) {
	if l.settled.Swap(true) {
		return
	}
	g := l.gate
	defer g.registry.unpin(g)
	g.update(func() { l.settleLocked(tokens, u) })
}

func (l *Lease) settleLocked(tokens int64, u estimate.Usage) {
	g := l.gate
	now := time.Now()
	took := now.Sub(l.left)

	reported := u != estimate.Usage{}
	if reported {
		g.estimator.Learn(l.call.Size, u)
	}
	hungUp := !reported && l.limit != "" && errors.Is(l.ctx.Err(), context.Canceled)
	if hungUp {
		g.patience.hungUp(now, now.Sub(l.call.Began))
	} else if l.answer.Outcome.Accepted() {
		g.patience.served(took)
	}
	g.queue.ended(&l.waiter, g.yardstick.measure(l.answer, tokens, took))
	g.inFlight--
	g.account.ended(l.left, l.answer.Outcome != ledger.Limited)
	if l.answer.Outcome.Accepted() { // What follows a failure is a retry, and no sign of a pool.
		g.servedAt = now
	}
	g.totals.Tokens += tokens
	l.flow.tenant.Tokens += tokens
	g.keeper.SettleLocked(l.attempt, l.answer, tokens)
}

// Release gives up a place in the queue, or an admission that will not be used.
func (l *Lease) Release() {
	g := l.gate
	if g == nil {
		return
	}
	g.Lock()
	g.withdrawLocked(&l.waiter)
	g.Unlock()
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
