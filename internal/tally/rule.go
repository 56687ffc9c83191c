package tally

import (
	"math"
	"time"
)

// Blind is about how long a call takes to reach the server, or an answer to come back.
// For that long, neither side knows what the other has done. A longer time widens
// the safety margins; a shorter one causes 429s on a slow network.
const Blind = 200 * time.Millisecond

const day = 24 * time.Hour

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

// A Sample is one reading of the count, with what is known of when it was taken.
//
// The server took it at some time between our call and its answer. So the true count
// is now at least [Sample.Used], and at most that plus Since. A prediction in that
// range is left as it is, which keeps a call in flight from being counted twice.
type Sample struct {
	Limit, Remaining int64
	Window           time.Duration // zero if the server does not say
	Reset            time.Duration // the time until the window ends; zero if the server does not say
	FullIn           time.Duration // the time until a token bucket is full; zero if the limit is not one
	Asked            bool          // Reset comes from Retry-After, so it says nothing of the window's length
	Resets           bool          // assume a fixed window until readings show otherwise

	Sent     time.Time // when the call that brought the reading was sent
	Date     time.Time // the server's clock, cut to the second; zero if absent
	Since    float64   // what has been spent since Sent
	Previous time.Time // when the call that brought the previous reading was sent
	Alone    bool      // no other program has recently been seen to spend
	Limited  bool      // the answer was a 429 for this limit
}

// Used is the count that the server showed.
func (s Sample) Used() float64 { return float64(s.Limit - s.Remaining) }

// Seconds converts s to a duration that is not negative. It rounds up, so that no wait ends early.
func Seconds(s float64) time.Duration {
	const longest = 100 * 365 * float64(day)
	return time.Duration(math.Ceil(max(0, min(s*float64(time.Second), longest))))
}
