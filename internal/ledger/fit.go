package ledger

import (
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
)

// wait is how long the call must wait.
func (m *meter) wait(now time.Time, n need) time.Duration {
	return max(m.waitToEnter(now, n, m.groupRoom(n)), m.waitToFit(now, n), m.waitForReading(now, n))
}

// waitForReading spaces out calls that rely on predicted room, so that a wrong prediction costs one 429 and not
// one for each queued call. If the rule is trusted, only the first call goes ahead, and the rest follow together.
func (m *meter) waitForReading(now time.Time, n need) time.Duration {
	if !n.queued || n.cost <= m.Confirmed {
		return 0
	}
	if !m.Counter.Trusted() || m.foreignRatio() > 0 {
		return m.NextAt.Sub(now)
	}
	worthATest := n.flight > quickFlight && m.Usual < largeCall*m.Limit
	if worthATest && n.calls == 1 {
		return tally.Blind - n.sinceLast
	}
	return 0
}

// waitToEnter is how long until the call would find room on arrival.
func (m *meter) waitToEnter(now time.Time, n need, room float64) time.Duration {
	level := m.Limit - room
	if m.mayCountOnArrival() {
		level -= n.pending
	}
	if m.foreignRatio() > 0 && !n.lone() {
		return m.waitBesidePrograms(now, n, level)
	}
	return m.Counter.Believed().FallsTo(now, level)
}

// waitToFit is how long until the calls in flight will fit by the time they
// are counted, so that only this call can run up a debt.
//
// The count dips below the limit whenever a prompt waits for room, which wastes quota. To make
// up for that, it is enough that our spend keeps to the limit's pace, even if that means more debt.
// Other programs cannot see such a debt coming, so beside them the count must fit.
func (m *meter) waitToFit(now time.Time, n need) time.Duration {
	if n.pending == 0 {
		return 0
	}
	level := m.Limit + m.returnsDuring(n.flight) - m.withForeign(n.pending)
	if level < 0 {
		return UntilWoken
	}
	wait := m.Counter.Believed().FallsTo(now, level)
	if m.foreignRatio() > 0 {
		return wait
	}
	return min(wait, tally.Seconds((m.aheadOfPace(now)-level)/m.pace()))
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
	rule := m.Counter.Believed()
	switch m.Resource {
	case Requests:
		return rule.Soonest(now, m.Limit, float64(ahead.Attempts), requestEntry)
	case Tokens:
		// The calls ahead may still be in flight, and so uncounted, when this one goes.
		entry := clamp(a.leastPrompt(), 1, m.Limit)
		debt := max(0, rule.Used(now)-m.aheadOfPace(now))
		counted := max(0, float64(ahead.Tokens)-entry-m.returnsDuring(flight)-debt)
		return rule.Soonest(now, m.Limit, counted, entry)
	default:
		return rule.Soonest(now, m.Limit, 0, requestEntry)
	}
}
