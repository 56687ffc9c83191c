package quota

import (
	"context"
	"errors"
	"time"

	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A Call is what a gate is told of the call that an attempt belongs to.
type Call struct {
	Size      estimate.Size
	Billed    bool // it may cost tokens, so monthly limits apply
	Lane      int
	Began     time.Time        // when its first attempt joined a queue
	Joined    time.Time        // when this one did
	Timeout   time.Time        // when the caller has said that it will hang up; zero if it has not
	Resend    bool             // an earlier attempt has failed on this quota
	Failures  int              // of its earlier attempts, on any quota
	Suspect   bool             // it has failed so often while others were served that its input is to blame
	KeepsTurn bool             // it has waited its turn already
	Refused   ledger.Shortfall // what its last 429 has shown of its size
	Movable   bool             // it has somewhere else to go, and would rather be refused than held by trouble
	LookAgain time.Duration    // if set, how long it may queue before ErrLookAgain; unless it is movable, only in an outage
}

// A Lease is one attempt's hold on its quota, from the queue to its end.
// After a successful Acquire, call Observe once and then Settle once.
type Lease struct {
	Waited time.Duration // in the queue; zero if no limit held the attempt
	Limit  string        // what it waited for longest

	waiter
	answer ledger.Answer
}

// Acquire waits until an attempt of c may be sent on key's quota. The error is
// ctx's, a *RefusalError or ErrLookAgain; the lease then tells of the wait and holds nothing.
func (r *Registry) Acquire(ctx context.Context, key Key, c Call) (*Lease, error) {
	l := &Lease{waiter: waiter{call: c, ctx: ctx}}
	if err := ctx.Err(); err != nil {
		return l, err
	}
	if l.gate = r.pin(key); l.gate == nil {
		return l, &RefusalError{Reason: ledger.TooManyQuotas}
	}
	l.gate.announce()
	err := l.gate.wait(&l.waiter)
	if l.limit != "" {
		l.Limit, l.Waited = l.limit, l.left.Sub(l.joined)
	}
	if err != nil {
		r.unpin(l.gate)
		return l, err
	}
	l.gate.announce()
	return l, nil
}

// Estimate is what the lease has reserved.
func (l *Lease) Estimate() ledger.Estimate { return l.attempt.Estimate }

// Observe teaches the quota from the head of the response. A negative cost is
// estimated afresh, since others' answers may have taught much during its flight.
func (l *Lease) Observe(a ledger.Answer) {
	g := l.gate
	g.update(func() {
		if a.Cost < 0 {
			a.Cost = g.estimator.Estimate(l.call.Size).Cost
		}
		l.answer = a
		if a.Outcome.Accepted() && l.call.Resend {
			g.badLuck.served(time.Now(), l.call.Failures)
		}
		g.keeper.Observe(l.attempt, a)
	})
}

// Settle frees the lease and charges what the attempt cost. The usage is zero if none was reported.
func (l *Lease) Settle(tokens int64, u estimate.Usage) {
	g := l.gate
	g.update(func() {
		reported := u != estimate.Usage{}
		if reported {
			g.estimator.Learn(l.call.Size, u)
		}
		switch now := time.Now(); {
		case !reported && l.limit != "" && errors.Is(l.ctx.Err(), context.Canceled):
			g.patience.hungUp(now, now.Sub(l.call.Began))
		case l.answer.Outcome.Accepted():
			g.patience.served(now.Sub(l.left))
		}
		g.inFlight--
		g.totals.Tokens += tokens
		g.keeper.Settle(l.attempt, l.answer, tokens)
	})
	g.registry.unpin(g)
}

// Count adds to the quota's totals what only the layers above can tell.
func (l *Lease) Count(add func(*Totals)) {
	l.gate.Lock()
	defer l.gate.Unlock()
	add(&l.gate.totals)
}

// An Outlook is what a resend would meet.
type Outlook struct {
	Wait    time.Duration // the least that it would queue
	Paused  bool
	GiveUp  time.Time     // when the call will have been turned away for too long; zero if all is well
	Others  bool          // other calls are queued or in flight
	Sent    int64         // attempts that the quota has admitted here, in all
	Failing time.Duration // for how long no attempt has been served
	BadLuck float64       // the most failures after which a call has lately been served
}

// Outlook is for after Observe, and counts the lease among the others until Settle.
func (l *Lease) Outlook() Outlook {
	g := l.gate
	g.Lock()
	defer g.Unlock()
	v, resend := g.keeper.View(), l.attempt
	resend.Resend = true
	pause := &v.Ledger.Pause
	o := Outlook{
		Wait: v.Ledger.Forecast(v.Now, g.policy, resend, ledger.Backlog{}).Wait, Sent: g.totals.Requests,
		GiveUp: g.giveUpAt(v, &l.waiter), Others: g.queue.len() > 0 || g.inFlight > 0,
		Paused: pause.Strikes > 0, BadLuck: g.badLuck.worst(time.Now()),
	}
	if !pause.Run.Since.IsZero() {
		o.Failing = v.Now.Sub(pause.Run.Since)
	}
	return o
}

// AwaitSync waits until the store has what Settle charged, or has failed to take
// it, so that a process may exit after its last call.
func (l *Lease) AwaitSync() { l.gate.keeper.Await() }
