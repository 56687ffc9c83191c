package ledger

import "time"

// This file decides when a meter has room for a call.

// Tuned with the loads of package sim.
const (
	// The pace is a little above the limit, so that the counter has the last word.
	paceGain = 1.05
	// The share of a limit that a backlog may catch up on at once. Tokens go in groups.
	catchUp, tokenCatchUp = 0.1, 0.3
	// Predicted room is taken at up to sprint times the pace, and a call every maxStride at least.
	sprint, maxStride = 8, 150 * time.Millisecond
	// A prompt may be this much more than its estimate.
	promptSafety = 1.3
	// A group may overdraw by this many large prompts, and three quarters of the limit at most.
	overdraft = 4
	// What is left of a margin after a minute.
	marginDecay = 0.93
	maxRivals   = 7
)

// A need is what one more call asks of a meter.
type need struct {
	entry    float64 // must be left when the call arrives
	cost     float64
	underWay float64 // what the calls in flight cost
	queued   bool
}

func (m *meter) need(e Attempt, load Load) need {
	calls := float64(load.Unanswered)
	switch kindOf(m.Resource) {
	case kindRequests:
		if m.RoundsUp {
			return need{1, 1, calls, e.Queued}
		}
		// Recordings show a fading count rounded down, so less than a whole request will do.
		return need{0.5, 1, calls, e.Queued}
	case kindTokens:
		return need{max(1, promptSafety*float64(e.Prompt)), float64(e.Cost), float64(load.Uncounted), e.Queued}
	default:
		return need{m.Usual, m.Usual, calls * m.Usual, e.Queued}
	}
}

// wait is how long d must wait, if calls take flight to complete.
func (m *meter) wait(now time.Time, d need, flight time.Duration) time.Duration {
	// The pace lends half a call, so that rounding never delays the last one that fits.
	wait := max(m.Pace.wait(now, min(1, m.share(d.cost))/2), m.waitToEnter(now, d), m.waitToFit(now, d, flight))
	if d.queued && d.cost > m.Confirmed {
		// Room that is only predicted is taken one call at a time, so that a
		// wrong prediction costs one 429 and not a queue's worth.
		wait = max(wait, m.NextAt.Sub(now))
	}
	return wait
}

// rivals is how much other programs spend for each unit that we do.
func (m *meter) rivals() float64 {
	if ratio := m.Foreign / max(m.Own, 1); ratio > 0.1 { // less is noise
		return min(ratio, maxRivals)
	}
	return 0
}

func (m *meter) alone() bool { return m.rivals() < 0.2 }

// saturated reports whether a backlog is pressing on a token limit.
//
// The server wants room for a prompt but counts it only on completion. Calls
// sent one by one would always leave a prompt's worth of the limit unused, so
// a backlog goes in small groups: they wait for room for a large prompt, and
// then overdraw by a few.
func (m *meter) saturated() bool {
	return m.Resource == Tokens && m.Own-m.Counter.Calendar.Current+m.Foreign > m.Limit/3 // in earlier windows
}

func (m *meter) opensGroup(now time.Time) bool { return now.Sub(m.NextAt) > maxStride }

// waitToEnter is how long until the server would let the call in.
func (m *meter) waitToEnter(now time.Time, d need) time.Duration {
	rule := m.Counter.best()
	if m.saturated() && rule.gradual() {
		if m.opensGroup(now) {
			d.entry = max(d.entry, min(m.Peak, m.Limit/4))
		}
		d.entry += min(0.6*m.Usual, m.Limit/20) // a call may complete while this one is on its way
	}
	level := m.Limit - m.Margin - d.entry
	wait := rule.fallsTo(now, level)
	if rivals := m.rivals(); rivals > 0 && rule.gradual() {
		// Rivals take their share of what has come back since the last reading.
		alone := rule.fallsTo(m.ReadAt, level)
		shared := alone + min(time.Duration(float64(alone)*rivals), m.Counter.length()/2)
		wait = max(wait, m.ReadAt.Add(shared).Sub(now))
	}
	return wait
}

// waitToFit is how long until the call would fit beside those that the server has yet to count.
func (m *meter) waitToFit(now time.Time, d need, flight time.Duration) time.Duration {
	pending := d.underWay * m.rivals() // rivals are taken to have their share in flight
	if m.Resource != Requests {
		pending += d.underWay
	}
	if pending == 0 {
		return 0
	}
	level := m.Limit - m.Margin - pending - d.cost
	if m.saturated() {
		ours := 1 / (1 + m.rivals()) // rivals cannot see an overdraft coming, so it shrinks fast
		level += max(0, min(overdraft*m.Peak, 0.75*m.Limit)*ours*ours*ours-m.Margin)
	}
	if level < 0 {
		return UntilWoken
	}
	wait := m.Counter.best().fallsTo(now, level)
	if m.Resource == Tokens {
		wait -= flight // they need to fit only by the time they are counted
	}
	return wait
}

// forecast is the least time in which amount can be spent.
func (m *meter) forecast(now time.Time, amount float64) time.Duration {
	return max(m.Pace.wait(now, m.share(amount-m.Usual)), m.Counter.best().soonest(now, m.Limit-amount))
}

// topUp lets the pace pass all that the counter has room for. It is for when
// there is no backlog to spread, so that a burst that fits goes at once.
func (m *meter) topUp(now time.Time) {
	room := (1 - m.share(m.Counter.best().used(now))) / (1 + m.rivals())
	if lack := room - m.Pace.level(now); lack > 0 {
		m.Pace.take(now, -lack)
	}
}

// admit charges the pace for a call that waited for held at the queue's head.
func (m *meter) admit(now time.Time, d need, held time.Duration) {
	m.Peak = max(d.entry, 0.99*m.Peak)
	m.Confirmed -= d.cost
	switch {
	case !m.saturated() || !m.alone():
		m.NextAt = now.Add(min(maxStride, seconds(m.share(d.cost)*m.Counter.length().Seconds()/sprint)))
	case m.opensGroup(now): // if the server lets this one in, it will let in the rest
		m.NextAt = now.Add(maxStride)
	}
	m.Pace.take(now, m.share(d.cost)+m.forfeit(now, d, held))
}

// forfeit is the credit to drop. What is earned while callers wait would come
// out as a burst, and bursts repeat every window, so only enough is kept to
// make up for short stalls.
func (m *meter) forfeit(now time.Time, d need, held time.Duration) float64 {
	if held == 0 {
		return 0
	}
	kept := catchUp
	if m.Resource == Tokens {
		kept = max(tokenCatchUp, overdraft*m.share(m.Peak))
	}
	spare := m.Pace.level(now) - max(kept/(1+m.rivals()), 2*m.share(d.cost))
	return clamp(spare, 0, m.Pace.earned(held))
}
