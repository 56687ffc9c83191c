package tally

import "time"

// A Sample is one reading of the count, with what is known of when it was taken.
//
// The server took it at some time between our call and its answer. So the true count
// is now at least [Sample.Used], and at most that plus Since. A prediction in that
// range is left as it is, which keeps a call in flight from being counted twice.
type Sample struct {
	Limit     int64
	Remaining int64
	Overdraft int64         // how far the count is beyond Limit; zero if the server does not say
	Window    time.Duration // zero if the server does not say
	Reset     time.Duration // the time until the window ends; zero if the server does not say
	FullIn    time.Duration // the time until a token bucket is full; zero if the limit is not one
	Asked     bool          // Reset comes from Retry-After, so it says nothing of the window's length
	Resets    bool          // assume a fixed window until readings show otherwise
	Restarts  bool          // assume too that each window begins with the first call after the last one ended

	Sent     time.Time // when the call that brought the reading was sent
	Date     time.Time // the server's clock, cut to the second; zero if absent
	Since    float64   // spend that the reading may have missed
	Early    float64   // spend that the reading includes, and that is yet to be given to [Counter.Spend]
	Previous time.Time // when the call that brought the previous reading was sent
	Alone    bool      // no other program has recently been seen to spend
	Limited  bool      // the answer was a 429 for this limit
}

// Used is the count that the server showed, less Early.
func (s Sample) Used() float64 { return float64(s.Limit-s.Remaining) + float64(s.Overdraft) - s.Early }

// mostUsed is the highest that the count can be now. It holds only if some of the
// limit remains, since most servers hide how far over the limit they are.
func (s Sample) mostUsed() float64 { return s.Used() + s.Early + s.Since }

// statesLength reports whether Reset is all that the server says of its window's length.
func (s Sample) statesLength() bool { return s.Window == 0 && s.Reset > 0 && !s.Asked }

// resetMayHavePassed reports whether the window of s may have ended before its answer came.
// Gateways write their headers when a call arrives, and round the reset up to a whole second.
func (s Sample) resetMayHavePassed(now time.Time) bool {
	return !s.Limited && s.Reset-time.Second < now.Sub(s.Sent)
}

// calendarStart is the latest time, on our clock, at which the server's clock can have begun a window of that length.
func (s Sample) calendarStart(now time.Time, length time.Duration) time.Time {
	return now.Add(-s.Date.Sub(s.Date.Truncate(length)))
}
