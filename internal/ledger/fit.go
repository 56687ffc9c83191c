package ledger

import (
	"math"
	"time"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// This file decides when a meter has room for a call.
//
// A call waits for two things. Its prompt must fit when it arrives, or it gets a 429.
// And the calls in flight must fit by the time they are counted, or they run up a debt.

const (
	// predictedSpeedup is how many times faster than the limit's pace calls may use room that no reading
	// has confirmed. More causes more 429s when the prediction is wrong; less delays a burst.
	predictedSpeedup = 8
	// quickFlight is how long calls must take for a group to send its first call ahead as a test. A quicker one
	// might be counted before the rest arrive. Shorter leaves quota unused; longer causes more 429s when a limit is cut.
	quickFlight = 1500 * time.Millisecond
	// largeCall is the share of the limit from which calls send none ahead either. Their groups
	// are small, so a wrong prediction costs few 429s.
	largeCall = 0.05
	// maxYieldShare is the most that giving way to rivals adds to a wait, as a share of a window.
	// More could starve us; less causes more 429s.
	maxYieldShare = 0.25
)

// wait is how long the call must wait.
func (m *meter) wait(now time.Time, n need) time.Duration {
	return max(m.waitToEnter(now, n, m.groupRoom(n)), m.waitToFit(now, n), m.waitForNews(now, n))
}

// waitForNews spaces out calls that rely on predicted room, so that a wrong prediction costs one 429 and not
// one for each queued call. If the rule is trusted, only the first call goes ahead, and the rest follow together.
func (m *meter) waitForNews(now time.Time, n need) time.Duration {
	switch {
	case !n.queued || n.cost <= m.Confirmed:
	case !m.Counter.Trusted() || m.rivals() > 0:
		return m.NextAt.Sub(now)
	case n.calls == 1 && n.flight > quickFlight && m.Usual < largeCall*m.Limit:
		return tally.Blind - n.sinceLast
	}
	return 0
}

// waitToEnter is how long until the call would find room on arrival.
func (m *meter) waitToEnter(now time.Time, n need, room float64) time.Duration {
	rule, level, rivals := m.Counter.Believed(), m.Limit-room, m.rivals()
	if m.mayCountOnArrival() {
		level -= n.pending
	}
	if rivals == 0 || n.lone() {
		return rule.FallsTo(now, level)
	}
	if m.Resource == Requests {
		level -= n.calls * rivals // assume that rivals have calls in flight too
	}
	wait := rule.FallsTo(now, level)
	if rule.Gradual() { // rivals take their share of what has come back since the last reading
		alone := rule.FallsTo(m.ReadAt, level).Seconds()
		shared := alone + min(alone*rivals, maxYieldShare*m.Counter.Length().Seconds())
		wait = max(wait, m.ReadAt.Add(tally.Seconds(shared)).Sub(now))
	}
	if n.queued { // the program that has had least goes first, so several like this one share evenly
		wait = max(wait, rule.Leaves(now, level, m.rateFor(min(m.Foreign, m.Own))))
	}
	return wait
}

// waitToFit is how long until the calls in flight will fit by the time they
// are counted, so that only this call can run up a debt.
//
// The count dips below the limit whenever a prompt waits for room, which wastes quota. To make
// up for that, it is enough that our spend keeps to the limit's pace, even if that means more debt.
// Rivals cannot see such a debt coming and would starve, so beside them the count must fit.
func (m *meter) waitToFit(now time.Time, n need) time.Duration {
	if n.pending == 0 {
		return 0
	}
	rivals := m.rivals()
	level := m.Limit + m.returnsDuring(n.flight) - n.pending*(1+rivals)
	if level < 0 {
		return UntilWoken
	}
	wait := m.Counter.Believed().FallsTo(now, level)
	if rivals > 0 {
		return wait
	}
	return min(wait, tally.Seconds((m.aheadOfPace(now)-level)/m.pace()))
}

// windowLimit describes the meter to [leaveRoom].
func (m *meter) windowLimit(a Attempt, n need, r reserve) windowLimit {
	back := m.returnsDuring(n.flight)
	// Calls end at random, and several that end together leave a debt that is slow to clear, so the margin is doubled.
	likelyBack := max(0, back-2*marginSigmas*math.Sqrt(back*m.Usual))
	limit := windowLimit{
		resource: m.Resource,
		size:     m.Limit,
		window:   m.Counter.Length(),
		count:    cautiousCount{&m.Counter},
		cost:     n.cost,
		pending:  max(0, n.pending-back),
		debtFree: m.Limit + likelyBack - n.pending*(1+m.rivals()) - n.cost - n.spread,
		inFlight: n.pending > 0,
	}
	if a.Others.Newcomers > 0 {
		limit.count = m.Counter.Believed() // This call has no time to be cautious.
	}
	switch kindOf(m.Resource) {
	case kindRequests:
		limit.spare = r.requests
	case kindTokens:
		limit.spare = r.tokens
	default:
		limit.spare = r.requests * m.Usual
	}
	return limit
}

// rateFor is the rate, per second, to leave for others whose recent spend is spend.
func (m *meter) rateFor(spend float64) float64 {
	return min(2*spend/m.memory().Seconds(), m.pace())
}

// returnsDuring is how much of the limit comes back while a call is in flight. That much must be
// in flight for the limit to be used in full, which for slow calls is more than the limit itself.
func (m *meter) returnsDuring(flight time.Duration) float64 { return m.pace() * flight.Seconds() }

// admit notes a call that goes now.
func (m *meter) admit(now time.Time, n need) {
	m.Confirmed -= n.cost
	m.NextAt = now.Add(min(tally.Blind, tally.Seconds(n.cost/m.pace()/predictedSpeedup)))
}

// forecast is the shortest time that a could wait behind the backlog ahead.
func (m *meter) forecast(now time.Time, a Attempt, ahead Backlog, flight time.Duration) time.Duration {
	rule, entry, before := m.Counter.Believed(), requestEntry, 0.0
	switch m.Resource {
	case Requests:
		before = float64(ahead.Attempts)
	case Tokens: // the calls ahead may still be in flight, uncounted, when it goes
		entry = clamp(a.leastPrompt(), 1, m.Limit)
		debt := max(0, rule.Used(now)-m.aheadOfPace(now))
		before = max(0, float64(ahead.Tokens)-entry-m.returnsDuring(flight)-debt)
	}
	return rule.Soonest(now, m.Limit, before, entry)
}
