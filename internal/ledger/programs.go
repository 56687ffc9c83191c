package ledger

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// This file is about other programs, which spend the same quota without sharing our ledger.
// Readings show what they spend. We expect them to go on as they have, but we make way
// for no more than we spend ourselves. So a greedy program cannot push us out, and
// several programs like this one come to share evenly.

const (
	// minForeignRatio is the least spend of others, for each unit of ours, that we do not take for our own error.
	minForeignRatio = 0.1
	// maxForeignRatio bounds the safety margins that grow with the ratio.
	maxForeignRatio = 7
	// maxForeignDelay is the most that others' spend adds to a wait, as a share of a window.
	// More could starve us; less causes more 429s.
	maxForeignDelay = 0.25
)

// foreignRatio is how much other programs spend for each unit that we spend. It is zero if there seem to be none.
func (m *meter) foreignRatio() float64 {
	ratio := m.Foreign / max(m.Own, 1)
	if ratio <= minForeignRatio {
		return 0
	}
	return min(ratio, maxForeignRatio)
}

// withForeign adds to an amount of our own what we expect other programs to spend beside it.
func (m *meter) withForeign(own float64) float64 { return own * (1 + min(m.foreignRatio(), 1)) }

// foreignRate is how much of the limit to leave for other programs, per second.
func (m *meter) foreignRate() float64 {
	return min(m.Foreign, m.Own) / m.memory().Seconds()
}

// foreignInFlight is how many requests of other programs may be missing from the count, going by our own.
func (m *meter) foreignInFlight(n need) float64 {
	if m.Resource != Requests {
		return 0
	}
	return n.calls * m.foreignRatio()
}

// waitBesidePrograms is how long the count takes to fall to level, while other programs spend too.
func (m *meter) waitBesidePrograms(now time.Time, n need, level float64) time.Duration {
	level -= m.foreignInFlight(n)
	rule := m.Counter.Believed()
	wait := rule.FallsTo(now, level)
	if !rule.Gradual() {
		return wait
	}
	// They take their part of what has come back since the last reading.
	alone := rule.FallsTo(m.ReadAt, level).Seconds()
	shared := min(m.withForeign(alone), alone+maxForeignDelay*m.Counter.Length().Seconds())
	return max(wait, m.ReadAt.Add(tally.Seconds(shared)).Sub(now))
}
