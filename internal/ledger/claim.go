package ledger

import "time"

// headroom is how many times their recent spend we leave for rivals and for more urgent lanes.
// What they do not take is ours as the window ends, so it costs no quota. More lengthens
// our waits; less lengthens theirs.
const headroom = 2

// A claim is a lane's recent demand on a limit. Less urgent lanes leave room for it.
type claim struct {
	Spend float64   `json:"spend"`
	Entry float64   `json:"entry"` // the most room that one of its calls has needed
	Until time.Time `json:"until,omitzero"`
}

// claim adds a call to its lane's claim. The last lane has no claim, because no lane makes way for it.
func (m *meter) claim(now time.Time, n need, lane int) {
	if lane < len(m.Claims) {
		c := &m.Claims[lane]
		*c = claim{c.Spend + n.cost, max(c.Entry, n.entry+marginSigmas*n.spread), now.Add(headroom * m.memory())}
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

// rateFor is the rate, per second, to leave for others whose recent spend is spend.
func (m *meter) rateFor(spend float64) float64 {
	return min(headroom*spend/m.memory().Seconds(), m.pace())
}
