package ledger

import (
	"math"
	"time"
)

const (
	// A margin is this many standard deviations: 429s against waiting.
	caution = 2.25
	// A margin takes at most this share of the room that the prompt leaves, since the last
	// of a count is the slowest to go: the 429s of giants against draining the quota for them.
	widestDoubt = 1.0 / 3
	// Recordings show a fading count rounded down, so less than a whole request
	// will do. More would waste a small limit, and less would trust the prediction too far.
	requestEntry = 0.5
)

// A need is what one more call asks of a meter, in the limit's units.
type need struct {
	entry    float64 // must be left when the call arrives
	spread   float64 // the standard deviation of that
	refused  float64 // a 429 has shown that entry is this at least
	cost     float64
	lane     int
	queued   bool
	pressed  bool // a limit has lately held calls back
	doubtful bool
	behind   []Estimate

	// Of the calls in flight.
	calls     float64
	sinceLast time.Duration // since one was sent
	pending   float64       // what the server has yet to count
	unheard   float64       // the part of that which it is expected to count before this call arrives
	flight    time.Duration
}

func (m *meter) need(now time.Time, a Attempt, load Load, f *flights) need {
	n := need{lane: a.Lane, queued: a.Queued, pressed: a.Queued || a.Pressed, doubtful: a.Doubtful, calls: float64(load.Unanswered), sinceLast: max(0, now.Sub(f.Last))}
	if a.Overdue {
		n.lane = 0
	}
	switch kindOf(m.Resource) {
	case kindRequests:
		n.entry, n.cost = requestEntry, 1
		return n
	case kindTokens:
		n.entry, n.spread, n.cost = float64(max(1, a.Prompt)), float64(a.Spread), float64(a.Cost)
		n.calls, n.pending, n.behind = float64(load.Calls), float64(max(0, load.Uncounted)), a.Behind
	default:
		n.entry, n.spread, n.cost, n.pending = m.Usual, math.Sqrt(m.Variance), m.Usual, max(0, n.calls)*m.Usual
	}
	if n.flight = f.usual(); n.pending > 0 {
		n.unheard = n.pending * f.landing(now, n.calls)
	}
	if a.Refused.Resource == m.Resource {
		n.refused = float64(a.Refused.Left + 1)
	}
	return n
}

// lone reports whether the call has met no wait and has no company. It goes if it
// may fit: a 429 costs it a round trip, where a doubt could cost two minutes.
func (n need) lone() bool { return !n.pressed && n.calls == 0 && n.refused == 0 }

// room is what must seem to be left for the call to be sent.
func (m *meter) room(n need) float64 {
	if n.lone() {
		return max(min(n.entry, 1), n.entry-caution*n.spread)
	}
	// Calls end at random, so the variance of their sum is its mean times a call's size.
	variance := n.unheard * n.pending / max(1, n.calls)
	if n.pressed { // until a queue stands, a doubtful prompt is sent to find out
		variance += n.spread * n.spread
	}
	if m.Resource != Requests {
		variance += m.rivals() * m.Usual * m.Usual // their calls between two of ours
	}
	room := n.entry + min(n.unheard+caution*math.Sqrt(variance)+m.Margin, widestDoubt*max(0, m.Limit-n.entry))
	if n.refused > 0 { // the estimate may be as wrong again
		room = max(room, n.refused+max(n.spread, n.refused-n.entry))
	}
	return room
}

// groupRoom is the room to wait for so that calls behind can go too.
//
// Calls that go together are all weighed before any is counted. One that is left
// behind waits for their spend to come back as well. So the group waits for the
// next call if that is the shorter wait, be it for one call or for all together.
func (m *meter) groupRoom(n need) float64 {
	room, spent := m.room(n), n.cost
	if n.calls > 0 || m.rivals() > 0 || !m.Counter.Believed().Gradual() {
		return room
	}
	for i, e := range n.behind {
		next := m.room(need{entry: float64(e.Prompt), spread: float64(e.Spread), pressed: true})
		waiting, spared := float64(i+1), float64(len(n.behind)-i)
		if spent > m.Limit || next > m.Limit || next-room > spent*max(1, spared/waiting) {
			break
		}
		room, spent = max(room, next), spent+float64(e.Cost)
	}
	return room
}

// leastPrompt is the low end of what the prompt is likely to be.
func (e Estimate) leastPrompt() float64 {
	return max(float64(e.Least), float64(e.Prompt)-caution*float64(e.Spread))
}

// exceeds reports whether no wait is likely to make room for the prompt.
func (e Estimate) exceeds(resource string, limit float64) bool {
	return resource == Tokens && e.leastPrompt() > limit
}
