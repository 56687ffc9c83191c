package ledger

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// An inferredRate finds a request rate from 429s that name no limit. Whatever the
// window, the calls served from one recovery to the next are what the server
// allows in that time. The rate then creeps up, and ever faster once it has
// held for as many calls as it was measured on.
type inferredRate struct {
	Rate      float64   `json:"rate"`     // per second; zero while there is no guess
	Evidence  float64   `json:"evidence"` // calls that Rate was measured on
	Held      float64   `json:"held"`     // calls served since
	Pending   bool      `json:"pending"`  // limited, and not yet recovered
	LimitedAt time.Time `json:"limited_at,omitzero"`

	Since  time.Time `json:"since"`
	Served float64   `json:"served"` // calls sent since Since, less their 429s
	Last   time.Time `json:"last"`   // when the last was sent
}

const (
	// The least rate, in calls a second: 429s under the smallest limit against a crawl after bad luck.
	guessFloor = 1.0 / 30
	// The rate grows by this share once it has held for as many calls as it was
	// measured on: finding a raised limit against 429s under one that stands.
	guessGrowth = 0.1
	// A measure includes the pause, when nothing was sent. Making up for more brings the next 429 sooner.
	guessGain = 1.02
	// A measure spans about this long: evening out the windows against following a change.
	guessMemory = 150 * time.Second
	// A rate that has grown this many times over is dropped: pacing for a limit that is gone against finding it anew.
	guessOutgrown = 100
)

func (g *inferredRate) rate() float64 {
	tried := g.Held / max(g.Evidence, 1)
	return g.Rate * (1 + guessGrowth*tried*tried*tried)
}

func (g *inferredRate) wait(now time.Time) time.Duration {
	if g.Rate == 0 {
		return 0
	}
	return g.Last.Add(tally.Seconds(1 / g.rate())).Sub(now)
}

func (g *inferredRate) admit(now time.Time) {
	switch span := now.Sub(g.Since); {
	case now.Sub(g.Last) > recent && !g.Pending:
		*g = inferredRate{Since: now, LimitedAt: g.LimitedAt} // idle time says nothing of the limit
	case span > 2*guessMemory: // the older half is forgotten
		g.Since, g.Served = now.Add(-guessMemory), g.Served*guessMemory.Seconds()/span.Seconds()
	}
	g.Last = now
	g.Served++
	g.Held++
	if g.rate() > guessOutgrown*g.Rate {
		g.Rate = 0
	}
}

// limited notes a 429. One alone may be chance, and would pass our own demand off as the limit.
func (g *inferredRate) limited(now time.Time) {
	g.Pending = g.Rate > 0 || now.Sub(g.LimitedAt) < guessMemory
	g.LimitedAt = now
}

// recover takes the measure, now that a call sent at sent has been served.
func (g *inferredRate) recover(sent time.Time) {
	if !g.Pending {
		return
	}
	first := g.Rate == 0
	served := max(1, g.Served-1)
	g.Rate = max(guessFloor, guessGain*served/max(sent.Sub(g.Since).Seconds(), 1e-3))
	g.Evidence, g.Held, g.Pending = served, 0, false
	if first || sent.Sub(g.Since) > guessMemory { // the first measure includes the opening burst
		g.Since, g.Served = sent, 1
	}
}
