package ledger

import "time"

// Others, be they rivals or more urgent lanes, are left this many times what they have
// lately spent. What they do not take is ours as the window ends, so this trades
// our waits for theirs, and no quota.
const headroom = 2

// A claim is what a lane has lately asked of a limit. Less urgent lanes leave room for it.
type claim struct {
	Spend float64   `json:"spend"`
	Entry float64   `json:"entry"` // the most room that one of its calls has needed
	Until time.Time `json:"until,omitzero"`
}

// claim notes a call of lane. The last lane has none to make way for it.
func (m *meter) claim(now time.Time, n need, lane int) {
	if lane < len(m.Claims) {
		c := &m.Claims[lane]
		*c = claim{c.Spend + n.cost, max(c.Entry, n.entry+caution*n.spread), now.Add(headroom * m.memory())}
	}
}

// claimAbove sums the claims of the lanes that are more urgent than lane.
func (m *meter) claimAbove(now time.Time, lane int) (sum claim) {
	for _, c := range m.Claims[:lane] {
		if now.Before(c.Until) {
			sum.Spend, sum.Entry = sum.Spend+c.Spend, max(sum.Entry, c.Entry)
		}
	}
	return sum
}

// rateFor is what to leave, a second, to others who have lately spent so much.
func (m *meter) rateFor(spend float64) float64 {
	return min(headroom*spend/m.memory().Seconds(), m.pace())
}
