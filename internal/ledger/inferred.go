package ledger

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// An inferredRate estimates a request rate from 429s that name no limit.
//
// Whatever the server's window is, the calls served from one recovery to the next are what it
// allows in that time. Calls are paced at that rate. To find out whether the limit has risen, the rate
// then grows: slowly at first, and quickly once it has held for as many calls as it was measured on.
type inferredRate struct {
	Rate      float64   `json:"rate"`     // calls per second; zero while none is inferred
	Evidence  float64   `json:"evidence"` // how many calls Rate was measured on
	Held      float64   `json:"held"`     // how many calls have been sent since then
	Pending   bool      `json:"pending"`  // a 429 has come, and the next recovery takes a measure
	LimitedAt time.Time `json:"limited_at,omitzero"`

	Since  time.Time `json:"since"`  // when the current measure began
	Served float64   `json:"served"` // calls sent since Since, less their 429s
	Last   time.Time `json:"last"`   // when the latest call was sent
}

const (
	// minInferredRate is the lowest rate, in calls per second. Higher causes 429s under
	// the smallest limits; lower lets bad luck slow calls to a crawl.
	minInferredRate = 1.0 / 30
	// inferredGrowth is the share by which the rate has grown once it has held for as many calls as it
	// was measured on. More finds a raised limit sooner, but causes more 429s under one that has not moved.
	inferredGrowth = 0.1
	// inferredGain makes up for the pause that each measure includes, during which nothing
	// was sent. More brings the next 429 sooner.
	inferredGain = 1.02
	// inferredMemory is about how long a measure lasts. Longer evens out the server's
	// windows; shorter follows a change sooner.
	inferredMemory = 150 * time.Second
	// maxInferredGrowth is the factor of growth at which we conclude that the limit is gone, and stop
	// pacing. More paces calls needlessly for longer; less may drop a limit that must then be found again.
	maxInferredGrowth = 100
)

func (g *inferredRate) rate() float64 {
	tried := g.Held / max(g.Evidence, 1)
	return g.Rate * (1 + inferredGrowth*tried*tried*tried)
}

func (g *inferredRate) wait(now time.Time) time.Duration {
	if g.Rate == 0 {
		return 0
	}
	return g.Last.Add(tally.Seconds(1 / g.rate())).Sub(now)
}

func (g *inferredRate) admit(now time.Time) {
	switch span := now.Sub(g.Since); {
	case now.Sub(g.Last) > minMemory && !g.Pending:
		*g = inferredRate{Since: now, LimitedAt: g.LimitedAt} // idle time says nothing of the limit
	case span > 2*inferredMemory: // the older half is forgotten
		g.Since, g.Served = now.Add(-inferredMemory), g.Served*inferredMemory.Seconds()/span.Seconds()
	}
	g.Last = now
	g.Served++
	g.Held++
	if g.rate() > maxInferredGrowth*g.Rate {
		g.Rate = 0
	}
}

// limited notes a 429. A single one may be chance, and measuring it would mistake our own demand for the limit.
func (g *inferredRate) limited(now time.Time) {
	g.Pending = g.Rate > 0 || now.Sub(g.LimitedAt) < inferredMemory
	g.LimitedAt = now
}

// recover measures the rate when a pause ends. The call that ended it was sent at sent.
func (g *inferredRate) recover(sent time.Time) {
	if !g.Pending {
		return
	}
	first := g.Rate == 0
	served := max(1, g.Served-1)
	g.Rate = max(minInferredRate, inferredGain*served/max(sent.Sub(g.Since).Seconds(), 1e-3))
	g.Evidence, g.Held, g.Pending = served, 0, false
	if first || sent.Sub(g.Since) > inferredMemory { // the first measure includes the opening burst
		g.Since, g.Served = sent, 1
	}
}
