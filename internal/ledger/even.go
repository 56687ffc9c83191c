package ledger

import "time"

// A backlog takes all of a window that resets in its first moments, which leaves
// nothing for the rest of it. So once a caller has been seen who cannot wait
// for a reset, those who can are spread evenly over the window. That costs no quota.

// evenFor is how long that lasts: the waits of patient bursts against losing a rare chat.
const evenFor = 10 * time.Minute

// hurries notes, for each lane, when it last had to make way for a caller who cannot wait.
type hurries [Lanes]time.Time

// isHurried reports whether a's caller would not wait for a whole window.
func (m *meter) isHurried(a Attempt) bool { return 0 < a.Timeout && a.Timeout < m.Counter.Length() }

func (m *meter) noteHurry(now time.Time, a Attempt) {
	for lane := range m.Hurries {
		if lane > a.Lane || m.isHurried(a) || a.OthersLeave {
			m.Hurries[lane] = now
		}
	}
}

// waitForEvenPace is how long until a would leave the rest of the window its share.
func (m *meter) waitForEvenPace(now time.Time, a Attempt, n need) time.Duration {
	rule := m.Counter.Believed()
	if rule.Gradual() || m.isHurried(a) || n.lane == 0 || n.lone() || now.Sub(m.Hurries[a.Lane]) > evenFor {
		return 0
	}
	return rule.Leaves(now, m.Limit-n.pending, m.pace())
}
