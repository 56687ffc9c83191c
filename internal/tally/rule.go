package tally

import (
	"math"
	"time"
)

// Blind is about how long a call takes to reach the server, or an answer to come back.
// For that long, neither side knows what the other has done. A longer time widens
// the safety margins; a shorter one causes 429s on a slow network.
const Blind = 200 * time.Millisecond

const (
	day = 24 * time.Hour
	// epsilon absorbs the rounding of floats, so that a count that has fallen to a level is not still just above it.
	epsilon = 1e-6
)

// A Rule is one way in which a server might count against a limit.
type Rule interface {
	// Used is the count at now.
	Used(now time.Time) float64
	// Spend adds amount to the count. A negative amount is a refund.
	Spend(now time.Time, amount float64)
	// Gradual reports whether spend comes back little by little, and not all at once.
	Gradual() bool
	// FallsTo is how long the count takes to come down to level, if nothing more is spent.
	FallsTo(now time.Time, level float64) time.Duration
	// Leaves is how long a call must wait in order to leave room for others. After that wait,
	// they can spend at rate, per second, and the count stays within level until spend comes back.
	Leaves(now time.Time, level, rate float64) time.Duration
	// Soonest is the shortest time in which the amount ahead could be spent and still
	// leave room for entry under limit. It is optimistic where the rule is in doubt.
	Soonest(now time.Time, limit, ahead, entry float64) time.Duration
}

// A candidate is a rule that competes with others to explain the readings.
type candidate interface {
	Rule
	// seenToFade reports whether readings have shown that spend comes back gradually.
	seenToFade() bool
	// raise corrects a count that is below the reading, and returns what other programs must have spent.
	raise(now time.Time, s Sample) float64
	// lower corrects a count that is above the reading. It removes the oldest spend first.
	lower(now time.Time, s Sample)
}

// Seconds converts s to a duration that is not negative. It rounds up, so that no wait ends early.
func Seconds(s float64) time.Duration {
	const longest = 100 * 365 * float64(day)
	return time.Duration(math.Ceil(max(0, min(s*float64(time.Second), longest))))
}
