package ledger

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
)

// UntilWoken is the wait for something that only another attempt's end can free.
const UntilWoken = time.Hour

// surelyCharged is the share of the estimates ahead that a forecast counts on, since the
// rest may be refunded. More would turn callers away in error; less lets them wait in vain.
const surelyCharged = 0.5

// A Policy is the configuration of one quota. A zero limit is none.
type Policy struct {
	RequestsPerSecond float64
	TokensPerMinute   int64
	TokensPerMonth    int64
	MaxConcurrent     int

	Backoff breaker.Backoff
}

// companions is how many of n attempts may follow another while it is in flight.
func (p Policy) companions(n int, flight time.Duration) int {
	if p.MaxConcurrent > 0 {
		n = min(n, p.MaxConcurrent-1)
	}
	if p.RequestsPerSecond > 0 {
		n = int(min(float64(n), p.RequestsPerSecond*flight.Seconds()))
	}
	return n
}

// A Ledger is the state of one quota. Its zero value knows no limit.
//
// An attempt that [Ledger.Check] allows is given to [Ledger.Admit], then to
// [Ledger.Observe] and then to [Ledger.Settle], once each.
type Ledger struct {
	Ceilings  Ceilings
	Breaker   breaker.Breaker
	Load      Load
	Predictor Predictor
}

// Load is what the attempts in flight hold.
type Load struct {
	Calls      int   `json:"calls"`      // until the body ends
	Unanswered int   `json:"unanswered"` // until the headers come
	Reserved   int64 `json:"reserved"`   // tokens, until the body ends
	Uncounted  int64 `json:"uncounted"`  // tokens, until the server has counted them
}

// Plus returns the sum of two loads.
func (a Load) Plus(b Load) Load {
	return Load{
		Calls:      a.Calls + b.Calls,
		Unanswered: a.Unanswered + b.Unanswered,
		Reserved:   a.Reserved + b.Reserved,
		Uncounted:  a.Uncounted + b.Uncounted,
	}
}

// Minus returns a without b.
func (a Load) Minus(b Load) Load {
	return Load{
		Calls:      a.Calls - b.Calls,
		Unanswered: a.Unanswered - b.Unanswered,
		Reserved:   a.Reserved - b.Reserved,
		Uncounted:  a.Uncounted - b.Uncounted,
	}
}

func (l *Ledger) advance(now time.Time, p Policy) {
	l.Ceilings.advance(now, p)
	l.Predictor.advance(now)
}

// Check weighs a against every limit together, and takes from none.
func (l *Ledger) Check(now time.Time, p Policy, a Attempt) Decision {
	l.advance(now, p)
	reserved := l.reserveFor(now, a)
	a.Behind = a.Behind[:p.companions(len(a.Behind), l.Predictor.Flights.usual())]
	if reserved.share > 0 {
		a.Behind = nil // A group runs up a debt, which others would have to wait for.
	}

	d := l.Ceilings.check(now, p, a, l.Load)
	d = d.And(l.checkBreaker(now))
	d = d.And(l.Predictor.check(now, a, l.Load))
	forOthers := l.checkOthers(now, p, a, reserved)
	if d.Goes() {
		d = forOthers // So RoomKept always means that the attempt would fit.
	}
	d.YieldsToHurried = !forOthers.Goes() && reserved.urgent
	return d
}

func (l *Ledger) checkBreaker(now time.Time) Decision {
	if l.Breaker.State(now) == breaker.Probing {
		return waitFor("probe", l.Breaker.Wait(now))
	}
	return l.forecastPause(now)
}

// forecastPause leaves out the wait for a probe, whose answer may come at any time.
func (l *Ledger) forecastPause(now time.Time) Decision {
	if l.Breaker.State(now) != breaker.Paused {
		return Decision{}
	}
	d := waitFor("pause", l.Breaker.Wait(now))
	if l.Breaker.Failing(now) {
		d.Limit = string(l.Breaker.Cause)
	}
	if l.Breaker.Closed {
		d.Refusal = QuotaClosed
	}
	return d
}

// Admit takes what a needs, and returns it as sent.
func (l *Ledger) Admit(now time.Time, p Policy, a Attempt) Attempt {
	l.advance(now, p)
	a.inMinute = p.TokensPerMinute > 0
	l.Ceilings.admit(now, p, a)
	a.Attempt = l.Breaker.Admit(now, a.History)
	a.doomed = l.Predictor.dooms(a)
	a.position = l.Predictor.Hidden.admit(now, a, l.Load, !l.Predictor.knowsLimit())
	a.mark = l.Predictor.admit(now, a, l.Load)
	l.Load = l.Load.Plus(Load{Calls: 1, Unanswered: 1, Reserved: a.Cost, Uncounted: a.uncounted()})
	return a
}

// Observe learns from the head of the answer to a.
func (l *Ledger) Observe(now time.Time, p Policy, a Attempt, answer Answer) {
	l.advance(now, p)
	l.Load.Unanswered--
	if answer.Outcome != Streaming {
		l.Load.Uncounted -= a.uncounted()
	}
	l.Predictor.observe(now, a, answer, l.Load, &l.Breaker)
	pauses := l.observeHidden(now, a, answer)

	failure := answer.Failure()
	switch {
	case answer.Outcome.Accepted():
		l.Breaker.Served(now, a.Attempt)
	case failure.Cause == "":
		l.Breaker.Ignored(a.Attempt)
	case !pauses:
		l.Breaker.FailedWithoutPause(now, a.Attempt, failure)
	default:
		l.Breaker.Failed(now, p.Backoff, a.Attempt, failure)
	}
}

// observeHidden teaches the caps on hidden limits. It reports whether
// a failure may pause the quota, which it may unless they deal with it.
func (l *Ledger) observeHidden(now time.Time, a Attempt, answer Answer) (mayPause bool) {
	hidden := &l.Predictor.Hidden
	if answer.Outcome.Accepted() {
		hidden.accepted(a)
		return true
	}
	if answer.Outcome == Limited || answer.Outcome == Closed || answer.Outcome == Unsent {
		hidden.uncount(a)
	}
	if answer.Outcome == Limited || answer.RetryAfter > 0 {
		hidden.SlowStart = slowStart{}
	}
	if !answer.mayBeHiddenLimit() {
		return true
	}
	hidden.refused(now, a, l.Load, l.Predictor.knowsRequestLimit())
	return hidden.WindowSpent || answer.RetryAfter > 0
}

// Settle ends a, which got answer and cost tokens.
func (l *Ledger) Settle(now time.Time, p Policy, a Attempt, answer Answer, tokens int64) {
	l.advance(now, p)
	l.Load = l.Load.Minus(Load{Calls: 1, Reserved: a.Cost})
	if answer.Outcome == Streaming {
		l.Load.Uncounted -= a.uncounted()
	}
	l.Ceilings.settle(a, tokens)
	l.Predictor.settle(now, a, answer, tokens)
}

// Forecast is the least that a must wait behind others. It errs short, since
// callers are turned away on the strength of it.
func (l *Ledger) Forecast(now time.Time, p Policy, a Attempt, ahead Backlog) Decision {
	l.advance(now, p)
	ahead.Tokens = int64(surelyCharged * float64(ahead.Tokens))
	d := l.Ceilings.forecast(now, p, a, ahead, l.Load)
	d = d.And(l.forecastPause(now))
	return d.And(l.Predictor.forecast(now, a, ahead))
}

// InForce is for how long the ledger would hold back some call that a fresh one would not.
// Of the predictions, only a limit that is spent counts.
func (l *Ledger) InForce(now time.Time, p Policy) time.Duration {
	return max(l.Forecast(now, p, Attempt{}, Backlog{}).Wait, l.Ceilings.Minute.FallsTo(now, 0))
}

// Rejoin takes in alone, a copy of l that has gone its own way after since.
// Whatever holds calls back in either goes on doing so.
func (l *Ledger) Rejoin(now, since time.Time, alone Ledger) {
	l.Ceilings.rejoin(now, since, alone.Ceilings)
	if alone.Breaker.Began.After(l.Breaker.Began) || alone.Breaker.Until.After(l.Breaker.Until) {
		alone.Breaker.Until = later(alone.Breaker.Until, l.Breaker.Until)
		l.Breaker = alone.Breaker
	}
	if sent := alone.Predictor.Flights.Last; !sent.IsZero() && !sent.Before(l.Predictor.Flights.Last) {
		l.Predictor = alone.Predictor
	}
}
