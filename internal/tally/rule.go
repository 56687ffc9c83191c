// Package tally predicts one of a server's counts between readings, without
// being told how the server counts. It knows nothing of calls or of who goes next.
package tally

import (
	"math"
	"time"
)

// Blind is about how long a call takes to reach the server, and news of another
// to come back. Longer means wider margins; shorter, 429s on a slow network.
const Blind = 200 * time.Millisecond

const day = 24 * time.Hour

// A Rule is one way in which a server might count against a limit.
type Rule interface {
	Used(now time.Time) float64
	Spend(now time.Time, amount float64)
	// Gradual reports whether spend comes back little by little.
	Gradual() bool
	// FallsTo is how long the count takes to come down to level.
	FallsTo(now time.Time, level float64) time.Duration
	// Leaves is how long until others could go on spending at rate, a second,
	// and keep the count within level for as long as nothing comes back.
	Leaves(now time.Time, level, rate float64) time.Duration
	// Soonest is the least time in which ahead can be spent under limit and
	// leave room for entry, should a reading bring good news.
	Soonest(now time.Time, limit, ahead, entry float64) time.Duration
}

// A candidate is a rule that competes with others to explain the readings.
type candidate interface {
	Rule
	// proven reports whether readings have shown it to be gradual.
	proven() bool
	// raise takes a reading above the count, and returns what others must have spent.
	raise(now time.Time, s Sample) float64
	// lower takes a reading below the count, oldest spend first.
	lower(now time.Time, s Sample)
}

// A Sample is a reading of the count, with what is known of when it was taken.
//
// The server took it at some time between our call and its answer. So its
// count is now at least [Sample.Used], and at most that plus Since: a prediction
// between the two stands, and no call in flight is counted twice.
type Sample struct {
	Limit, Remaining int64
	Window           time.Duration // zero if the server does not say
	Reset            time.Duration // until the window ends; likewise
	FullIn           time.Duration // until the limit is whole again, if it is a token bucket; otherwise zero
	Asked            bool          // Reset is from Retry-After, and says nothing of the window's length
	Resets           bool          // such a count is likely to empty all at once

	Sent     time.Time
	Date     time.Time // on the server's clock, to the second; zero if absent
	Since    float64   // spend after Sent
	Previous time.Time // the reading before was taken after this
	Alone    bool      // nobody else has lately been seen to spend
	Limited  bool      // the answer was a 429 for this limit
}

// Used is the count that the server showed.
func (s Sample) Used() float64 { return float64(s.Limit - s.Remaining) }

// Seconds converts to a duration, rounding up so that no wait ends early.
func Seconds(s float64) time.Duration {
	const longest = 100 * 365 * float64(day)
	return time.Duration(math.Ceil(max(0, min(s*float64(time.Second), longest))))
}
