// Package quota decides when a call may be sent. It knows nothing of HTTP.
//
// A [Ledger] is the arithmetic of one quota: a pure function of its state and
// the time, so it runs unchanged in memory and on a shared [Store]. A [Gate]
// queues callers in front of a ledger, and a [Registry] holds the gates.
package quota

import (
	"math"
	"slices"
	"time"
)

const (
	// untilWoken is the wait for something that only another call's end can free.
	untilWoken = time.Hour
	// maxMeters bounds the limits that a server can make one quota track.
	maxMeters = 16
	// A limit that goes unmentioned for this many windows may have changed.
	staleWindows = 5
	// About how long a call may take to reach the server, with a new connection.
	rushSeconds = 0.5
)

// A Policy is the configuration of one quota.
type Policy struct {
	Limits
	MinPause, MaxPause time.Duration // after a 429 that gives no Retry-After
	BudgetOnly         bool          // counts the month's tokens and stands for no server
}

// A Ledger is the state of one quota. Its zero value knows no limit.
// The JSON form is stored in Redis: see docs/redis.md before changing it.
type Ledger struct {
	Meters  []*meter       `json:"meters,omitempty"`
	Counted [kinds]float64 `json:"counted"` // all spend ever seen, to tell how old a reading is
	Rush    float64        `json:"rush"`    // calls admitted in the last moment
	Flight  time.Duration  `json:"flight"`  // how long calls usually take
	Pause   pause          `json:"pause"`
	Ramp    ramp           `json:"ramp"`
	Guess   guess          `json:"guess"`

	Spacing pacer      `json:"spacing,omitzero"`
	Minute  spendLog   `json:"minute,omitzero"` // a token bucket would pass twice the limit in its first minute
	Month   monthSpend `json:"month"`

	Load Load `json:"-"` // stored by replica, so that it can expire
}

// Load is what the calls in flight hold.
type Load struct {
	Calls      int   `json:"calls"`      // until the body ends
	Unanswered int   `json:"unanswered"` // until the headers come
	Reserved   int64 `json:"reserved"`   // tokens, until the body ends
	Uncounted  int64 `json:"uncounted"`  // tokens, until the server has counted them
}

func (a Load) plus(b Load, sign int) Load {
	return Load{
		a.Calls + sign*b.Calls, a.Unanswered + sign*b.Unanswered,
		a.Reserved + int64(sign)*b.Reserved, a.Uncounted + int64(sign)*b.Uncounted,
	}
}

// An Ask is a call that wants to go.
type Ask struct {
	Estimate
	Queued bool          // a limit has held back its queue
	Held   time.Duration // for how long it has been the queue's head
}

// A Ticket is an admitted call. It is given to Observe once, then to Settle once.
type Ticket struct {
	Estimate
	Sent    time.Time
	probe   bool
	queued  bool
	counted [kinds]float64
}

// A Decision admits a call if Wait is zero.
type Decision struct {
	Ticket  Ticket
	Wait    time.Duration
	Limit   string // what the call waits for
	Refusal Reason // if set, waiting is of no use
}

func (d *Decision) hold(wait time.Duration, limit string) {
	if wait > d.Wait {
		d.Wait, d.Limit = wait, limit
	}
}

func (l *Ledger) advance(now time.Time, p Policy) {
	l.Month.advance(now)
	if p.TokensPerMinute > 0 {
		l.Minute.Span = time.Minute
		l.Minute.advance(now)
	}
	if p.RequestsPerSecond > 0 {
		l.Spacing.setPeriod(now, 1/p.RequestsPerSecond)
	}
	for _, m := range l.Meters {
		m.advance(now)
	}
}

// Admit checks every limit together, and takes from them only if all allow
// the call.
func (l *Ledger) Admit(now time.Time, p Policy, a Ask) Decision {
	e := a.Estimate
	d := l.refusal(now, p, e)
	if d.Refusal != "" {
		return d
	}
	l.checkCeilings(now, p, e, &d)
	if !p.BudgetOnly {
		l.checkServer(now, a, &d)
	}
	if d.Wait > 0 {
		return d
	}

	overtakable := l.rush(now)
	l.Load = l.Load.plus(Load{1, 1, e.Cost, e.Cost}, +1)
	if p.RequestsPerSecond > 0 {
		l.Spacing.take(now, 1)
	}
	if p.TokensPerMinute > 0 {
		l.Minute.spend(now, float64(e.Cost))
	}
	if !l.knowsLimit() {
		l.Ramp.admit(now, l.Load.Unanswered)
	}
	l.Guess.admit(now)
	for _, m := range l.Meters {
		if m.holdsBack() {
			m.admit(now, m.demand(a, l.Load), a.Held)
		}
	}
	l.count(now, kindRequests, 1)
	d.Ticket = Ticket{Estimate: e, Sent: now, probe: l.Pause.admit(now), queued: a.Queued, counted: l.Counted}
	d.Ticket.counted[kindRequests] -= overtakable
	return d
}

// rush notes an admission, and returns how many calls went so shortly before it
// that they may reach the server after it, and so be missing from its reading.
func (l *Ledger) rush(now time.Time) float64 {
	before := l.Rush * math.Exp(-max(0, now.Sub(l.Guess.Last).Seconds())/rushSeconds)
	l.Rush = before + 1
	return min(math.Round(before), float64(l.Load.Unanswered))
}

func (l *Ledger) refusal(now time.Time, p Policy, e Estimate) Decision {
	l.advance(now, p)
	switch {
	case p.TokensPerMonth > 0 && e.Cost > 0 && l.Month.Tokens+max(1, min(e.Prompt, e.Cost)) > p.TokensPerMonth:
		return Decision{Refusal: MonthSpent, Wait: l.Month.End.Sub(now)}
	case l.Pause.Closed && now.Before(l.Pause.Until):
		return Decision{Refusal: QuotaClosed, Wait: l.Pause.Until.Sub(now)}
	}
	return Decision{}
}

func (l *Ledger) checkCeilings(now time.Time, p Policy, e Estimate, d *Decision) {
	if p.RequestsPerSecond > 0 {
		d.hold(l.Spacing.wait(now, 1), "configured requests per second")
	}
	if p.TokensPerMinute > 0 && e.Cost > 0 {
		d.hold(l.Minute.fallsTo(now, float64(p.TokensPerMinute-e.Cost)), "configured tokens per minute")
	}
	if p.TokensPerMonth > 0 && e.Cost > 0 && l.Load.Reserved > 0 && l.Month.Tokens+l.Load.Reserved+e.Cost > p.TokensPerMonth {
		d.hold(untilWoken, "configured tokens per month")
	}
	if p.MaxConcurrent > 0 && l.Load.Calls >= p.MaxConcurrent {
		d.hold(untilWoken, "configured concurrency")
	}
}

func (l *Ledger) checkServer(now time.Time, a Ask, d *Decision) {
	d.hold(l.Pause.wait(now))
	d.hold(l.Guess.wait(now), "inferred rate")
	if !l.knowsLimit() {
		d.hold(l.Ramp.wait(now, l.Load.Unanswered), "cold start")
	}
	for _, m := range l.Meters {
		if !m.holdsBack() {
			continue
		}
		if !a.Queued && l.Load.Unanswered == 0 {
			m.topUp(now)
		}
		if wait := m.wait(now, m.demand(a, l.Load), l.Flight); wait > d.Wait {
			d.hold(wait, m.name())
		}
	}
}

func (l *Ledger) knowsLimit() bool { return slices.ContainsFunc(l.Meters, (*meter).holdsBack) }

// Forecast is the least that a call must wait behind ahead calls of tokens in
// all. It errs short, since callers are turned away on the strength of it.
func (l *Ledger) Forecast(now time.Time, p Policy, e Estimate, ahead int, tokens int64) (wait time.Duration) {
	l.advance(now, p)
	calls := float64(ahead + 1)
	tokens /= 2 // estimates may be refunded
	if l.Pause.Strikes > 0 {
		wait = l.Pause.Until.Sub(now)
	}
	if p.RequestsPerSecond > 0 {
		wait = max(wait, l.Spacing.wait(now, calls))
	}
	if limit := p.TokensPerMinute; limit > 0 && e.Cost > 0 {
		minutes := time.Duration(tokens/limit) * time.Minute
		wait = max(wait, minutes, l.Minute.fallsTo(now, float64(limit)-float64(e.Cost+tokens-l.Load.Reserved)))
	}
	for _, m := range l.Meters {
		if !m.holdsBack() {
			continue
		}
		amount := calls * m.Usual
		if m.Resource == Tokens {
			amount = float64(tokens) + clamp(float64(min(e.Prompt, e.Cost)), 1, m.Limit)
		}
		wait = max(wait, m.forecast(now, amount))
	}
	return max(0, wait)
}

// count records requests or tokens that the server has counted.
func (l *Ledger) count(now time.Time, k kind, amount float64) {
	l.Counted[k] += max(0, amount)
	for _, m := range l.Meters {
		if kindOf(m.Resource) == k {
			m.count(now, amount)
		}
	}
}

// repay gives back to the pace what a call was charged and did not use.
func (l *Ledger) repay(now time.Time, k kind, amount float64) {
	for _, m := range l.Meters {
		if kindOf(m.Resource) == k && m.holdsBack() {
			m.Pace.take(now, -amount/m.Limit)
		}
	}
}
