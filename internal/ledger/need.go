package ledger

import (
	"math"
	"time"
)

const (
	// marginSigmas is the safety margin, in standard deviations. More lengthens waits; fewer causes more 429s.
	marginSigmas = 2.25
	// maxDoubtShare bounds the margin, as a share of what the limit has beyond the prompt. The last of a count is
	// the slowest to come back, so more would idle the quota for a very large prompt; less causes it more 429s.
	maxDoubtShare = 1.0 / 3
	// requestEntry is the room that a request needs. It is less than 1, because recordings show that the server
	// rounds a fading count down. More would waste a small limit; less would trust the prediction too far.
	requestEntry = 0.5
)

// A need is what one more call asks of a meter, in the limit's units.
type need struct {
	entry          float64 // the room that must be left when the call arrives
	spread         float64 // the standard deviation of entry
	atLeast        float64 // a 429 has shown that entry is at least this
	cost           float64
	queued         bool
	recentlyQueued bool // a limit holds calls back, or did in the last minute
	behind         []Estimate

	// These describe the calls in flight.
	calls      float64
	sinceLast  time.Duration // the time since the latest was sent
	pending    float64       // what the server has yet to count
	endingSoon float64       // the part of pending that it will probably count before this call arrives
	flight     time.Duration // how long a call usually takes
}

func (m *meter) need(now time.Time, a Attempt, load Load, f *flights) need {
	n := need{
		queued:         a.Queued,
		recentlyQueued: a.Queued || a.RecentlyQueued,
		calls:          float64(load.Unanswered),
		sinceLast:      max(0, now.Sub(f.Last)),
	}
	switch kindOf(m.Resource) {
	case kindRequests:
		n.entry = requestEntry
		n.cost = 1
		return n
	case kindTokens:
		n.entry = float64(max(1, a.Prompt))
		n.spread = float64(a.Spread)
		n.cost = float64(a.Cost)
		n.behind = a.Behind
		n.calls = float64(load.Calls)
		n.pending = float64(max(0, load.Uncounted))
	default: // Only the answer tells what a call costs, so each is taken for the usual one.
		n.entry = m.Usual
		n.spread = math.Sqrt(m.Variance)
		n.cost = m.Usual
		n.pending = max(0, n.calls) * m.Usual
	}
	n.flight = f.usual()
	if n.pending > 0 {
		n.endingSoon = n.pending * f.shareEndingSoon(now, n.calls)
	}
	if a.Shortfall.Resource == m.Resource {
		n.atLeast = float64(a.Shortfall.Left + 1)
	}
	return n
}

// lone reports whether there is no backlog, no call in flight, and no earlier 429 for this call. Such a
// call goes as soon as it may fit, because a 429 costs a round trip and a margin could cost two minutes.
func (n need) lone() bool { return !n.recentlyQueued && n.calls == 0 && n.atLeast == 0 }

// room is how much of the limit must be predicted to be free before the call is sent, including any margin.
func (m *meter) room(n need) float64 {
	if n.lone() {
		return max(min(n.entry, 1), n.entry-marginSigmas*n.spread)
	}
	// Calls end at random, so the variance of their sum is its mean times a call's size.
	variance := n.endingSoon * n.pending / max(1, n.calls)
	if n.recentlyQueued { // Without a backlog, a prompt of uncertain size is sent to find out.
		variance += n.spread * n.spread
	}
	if m.Resource != Requests {
		variance += m.foreignRatio() * m.Usual * m.Usual // Other programs' calls fall between two of ours.
	}
	margin := n.endingSoon + marginSigmas*math.Sqrt(variance) + m.Margin
	room := n.entry + min(margin, maxDoubtShare*max(0, m.Limit-n.entry))
	if n.atLeast > 0 { // The estimate was too low, and may be off by as much again.
		room = max(room, n.atLeast+max(n.spread, n.atLeast-n.entry))
	}
	return room
}

// groupRoom is the room to wait for so that the next calls in the queue can be sent together with this one.
//
// The server admits calls that are sent together before it counts any of them, whereas a call
// that is left behind must also wait for their spend to come back. So the group waits for the next
// call if that takes less time than being left behind would, for that call or summed over all of them.
func (m *meter) groupRoom(n need) float64 {
	room := m.room(n)
	if n.calls > 0 || m.foreignRatio() > 0 || !m.Counter.Believed().Gradual() {
		return room
	}
	spent := n.cost
	for i, e := range n.behind {
		next := m.room(need{entry: float64(e.Prompt), spread: float64(e.Spread), recentlyQueued: true})
		waiting := float64(i + 1)            // The calls that would wait for it.
		spared := float64(len(n.behind) - i) // The calls that would otherwise be left behind.
		fits := spent <= m.Limit && next <= m.Limit
		worthWaiting := next-room <= spent*max(1, spared/waiting)
		if !fits || !worthWaiting {
			break
		}
		room = max(room, next)
		spent += float64(e.Cost)
	}
	return room
}

// leastPrompt is the low end of what the prompt is likely to be.
func (e Estimate) leastPrompt() float64 {
	return max(float64(e.Least), float64(e.Prompt)-marginSigmas*float64(e.Spread))
}

// Most is the most room that the attempt is likely to need under a limit on tokens.
func (e Estimate) Most() int64 {
	return max(e.Cost, e.Prompt+int64(marginSigmas*float64(e.Spread)))
}

// Exceeds reports whether no wait is likely to make room for the prompt.
func (e Estimate) Exceeds(resource string, limit float64) bool {
	return resource == Tokens && e.leastPrompt() > limit
}
