package ledger

import (
	"math"
	"time"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// This file decides when a meter has room for a call.
//
// The server lets a call in if its prompt fits what is left, and counts its cost
// when it ends. So a call waits for two things. It must fit on arrival, or it
// meets a 429. And what is in flight must fit by the time it is counted, or the
// excess is a debt, which fails no call but delays the next ones.

const (
	// Room that is only predicted is taken at up to this many times the limit's pace:
	// the wait of a burst against the 429s of a wrong prediction.
	sprint = 8
	// Quicker calls send none ahead, as it might be counted before the rest arrive:
	// quota used against the 429s when a limit is cut.
	quickFlight = 1500 * time.Millisecond
	// Nor do calls of more than this share of the limit, whose groups are small: the same trade.
	largeCall = 0.05
	// Rivals are taken to prolong a wait by this share of a window at most: 429s against starving.
	longestYield = 0.25
)

// wait is how long the call must wait.
func (m *meter) wait(now time.Time, n need) time.Duration {
	var wait time.Duration
	if urgent := m.claimAbove(now, n.lane); urgent.Entry > 0 {
		wait = max(m.waitToEnter(now, n, m.room(n)), m.waitToSpare(now, n, urgent))
	} else {
		wait = max(m.waitToEnter(now, n, m.groupRoom(n)), m.waitToFit(now, n))
	}
	if n.doubtful { // it has only what those who come after it will not need
		wait = max(wait, m.Counter.Believed().Leaves(now, m.Limit-n.cost-n.pending, m.rateFor(m.Own)))
	}
	return max(wait, m.waitForNews(now, n))
}

// waitForNews holds back calls that go on a prediction alone, so that a wrong one
// costs one 429 and not a queue's worth. They go in single file. Under a rule that
// is trusted only the first goes ahead, and the rest follow unless it is refused.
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
	if m.Counter.IsBucket() { // such a server may count tokens on arrival, so the calls in flight may have taken theirs
		level -= n.pending
	}
	if rivals == 0 || n.lone() {
		return rule.FallsTo(now, level)
	}
	if m.Resource == Requests {
		level -= n.calls * rivals // they are taken to have sent their share too
	}
	wait := rule.FallsTo(now, level)
	if rule.Gradual() { // they take their share of what has come back since the last reading
		alone := rule.FallsTo(m.ReadAt, level).Seconds()
		shared := alone + min(alone*rivals, longestYield*m.Counter.Length().Seconds())
		wait = max(wait, m.ReadAt.Add(tally.Seconds(shared)).Sub(now))
	}
	if n.queued { // whoever has had least goes first, so programs like this one share evenly
		wait = max(wait, rule.Leaves(now, level, m.rateFor(min(m.Foreign, m.Own))))
	}
	return wait
}

// waitToFit is how long until the calls in flight would fit by the time they
// are counted, so that this one is the only debt.
//
// The count dips below the limit while a prompt waits for room. To make up for
// that, they may fit the limit's pace instead of its count. Rivals cannot see
// such a debt coming, and it would starve them, so beside them there is none.
func (m *meter) waitToFit(now time.Time, n need) time.Duration {
	if n.pending == 0 {
		return 0
	}
	rivals := m.rivals()
	level := m.Limit + m.comesBack(n.flight) - n.pending*(1+rivals)
	if level < 0 {
		return UntilWoken
	}
	wait := m.Counter.Believed().FallsTo(now, level)
	if rivals > 0 {
		return wait
	}
	return min(wait, tally.Seconds((m.aheadOfPace(now)-level)/m.pace()))
}

// waitToSpare is how long until the call would leave room for more urgent ones, which any debt would delay.
func (m *meter) waitToSpare(now time.Time, n need, urgent claim) time.Duration {
	back := m.comesBack(n.flight)
	// Calls end at random, and the debt of a cluster takes long to pay, so the margin is doubled.
	likelyBack := max(0, back-2*caution*math.Sqrt(back*m.Usual))
	level := m.Limit + likelyBack - n.pending*(1+m.rivals()) - n.cost - n.spread - urgent.Entry
	if level < 0 && n.pending > 0 {
		return UntilWoken
	}
	rule := m.Counter.Believed()
	return max(rule.FallsTo(now, level), rule.Leaves(now, level, m.rateFor(urgent.Spend)))
}

// comesBack is how much of the limit returns while a call is in flight. So much
// must be in flight for the limit to be used, which for slow calls is more than all of it.
func (m *meter) comesBack(flight time.Duration) float64 { return m.pace() * flight.Seconds() }

// admit notes a call of lane that goes now.
func (m *meter) admit(now time.Time, n need, lane int) {
	m.claim(now, n, lane)
	m.Confirmed -= n.cost
	m.NextAt = now.Add(min(tally.Blind, tally.Seconds(n.cost/m.pace()/sprint)))
}

// forecast is the least that a must wait behind others.
func (m *meter) forecast(now time.Time, a Attempt, ahead Backlog, flight time.Duration) time.Duration {
	rule, entry, before := m.Counter.Believed(), requestEntry, 0.0
	switch m.Resource {
	case Requests:
		before = float64(ahead.Attempts)
	case Tokens: // those ahead need not have been counted when it goes
		entry = clamp(a.leastPrompt(), 1, m.Limit)
		debt := max(0, rule.Used(now)-m.aheadOfPace(now))
		before = max(0, float64(ahead.Tokens)-entry-m.comesBack(flight)-debt)
	}
	return rule.Soonest(now, m.Limit, before, entry)
}
