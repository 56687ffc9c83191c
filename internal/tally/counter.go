package tally

import (
	"cmp"
	"slices"
	"time"
)

// A Counter predicts the server's count for one limit.
//
// Mistral has changed how it counts several times, and its headers never say how.
// So the counter keeps four candidate rules, corrects all of them by every
// reading, and believes the one with the smallest recent error. Once a reading
// says that the limit is a token bucket, the bucket replaces them.
type Counter struct {
	Calendar  window                 `json:"calendar"`  // its windows follow the server's clock
	Anchored  window                 `json:"anchored"`  // its windows run end to end from the first call
	Restarted window                 `json:"restarted"` // each window begins with the first call after the last one ended
	Rolling   Log                    `json:"rolling"`
	Misses    [numCandidates]float64 `json:"misses"` // each candidate's average error
	Best      int                    `json:"best"`   // the index of the candidate that has done best

	Bucket bucket `json:"bucket,omitzero"` // zero unless the limit is a token bucket
}

// The indexes of the candidates. They are stored, so their order must not change.
const (
	calendar = iota
	anchored
	restarted
	rolling
	numCandidates
)

// NewCounter starts from the first reading s, with a count of used. Our first call was sent at began.
func NewCounter(now time.Time, s Sample, used float64, began time.Time) Counter {
	knownToReset := s.Restarts || s.Reset > 0 || s.Window >= day
	w := window{
		Length:  firstLength(s),
		Start:   now,
		Current: used,
		Resets:  s.Resets || knownToReset,
	}
	if s.Reset > 0 {
		w.endAt(now.Add(s.Reset))
	} else if now.Sub(began) < w.Length {
		w.Start = began.Add(Blind)
	}

	c := Counter{Calendar: w, Anchored: w, Restarted: w, Rolling: Log{Span: rollingSpan(w.Length)}}
	c.Rolling.Spend(now, used)
	if s.Restarts {
		c.Best = restarted
	} else if s.Reset == 0 && !s.Date.IsZero() {
		c.Calendar.Start = s.calendarStart(now, w.Length)
	}
	if s.FullIn > 0 {
		c.Bucket = newBucket(now, s, used)
	}
	return c
}

// firstLength is the length of a window, as far as one reading shows it.
func firstLength(s Sample) time.Duration {
	switch {
	case s.Window == 30*day:
		return 31 * day // so that it covers any month
	case s.statesLength():
		return max(s.Reset, time.Second) // It grows to the longest reset seen.
	}
	return cmp.Or(s.Window, time.Minute)
}

func (c *Counter) candidates() [numCandidates]candidate {
	return [numCandidates]candidate{
		calendar:  &c.Calendar,
		anchored:  &c.Anchored,
		restarted: &c.Restarted,
		rolling:   &c.Rolling,
	}
}

func (c *Counter) windows() [3]*window { return [3]*window{&c.Calendar, &c.Anchored, &c.Restarted} }

// Believed returns the rule to predict with.
func (c *Counter) Believed() Rule {
	if c.IsBucket() {
		return &c.Bucket
	}
	return c.candidates()[c.believed()]
}

// believed is the index of the candidate to predict with. Nothing shows where a short
// window begins, and calls that keep to a rolling one fit it wherever that is.
func (c *Counter) believed() int {
	if c.Calendar.Length <= shortWindow && c.Calendar.Resets {
		return rolling
	}
	return c.Best
}

// rollingSpan is how long a spend counts in a rolling window of that length. It allows
// for the network, though not at the price of much of a short window.
func rollingSpan(length time.Duration) time.Duration { return length + min(Blind, length/40) }

// Leaves is [Rule.Leaves] under the most cautious of the rules that have done as
// well as the believed one. Until a window has been seen to end, that is all of them.
func (c *Counter) Leaves(now time.Time, level, rate float64) time.Duration {
	if c.IsBucket() {
		return c.Bucket.Leaves(now, level, rate)
	}
	var wait time.Duration
	for i, rule := range c.candidates() {
		if c.Misses[i] <= c.Misses[c.Best] {
			wait = max(wait, rule.Leaves(now, level, rate))
		}
	}
	return wait
}

// IsBucket reports whether the server has said that the limit is a token bucket.
func (c *Counter) IsBucket() bool { return c.Bucket.Period > 0 }

// Trusted reports whether spend is known to come back gradually: the limit is a
// token bucket, or the believed rule has been seen to fade and no other has done better.
func (c *Counter) Trusted() bool {
	if c.IsBucket() {
		return true
	}
	unbeaten := c.Misses[c.Best] <= slices.Min(c.Misses[:])
	return unbeaten && c.candidates()[c.Best].seenToFade()
}

// Length is the length of a window, or the time that an empty bucket takes to fill.
func (c *Counter) Length() time.Duration { return cmp.Or(c.Bucket.Period, c.Calendar.Length) }

// Advance brings the rules up to now.
func (c *Counter) Advance(now time.Time) {
	c.Rolling.Advance(now)
	for _, w := range c.windows() {
		w.advance(now)
	}
}

// Sound reports whether a counter that came from a store is safe to use.
func (c *Counter) Sound() bool {
	if c.Best < 0 || c.Best >= numCandidates {
		return false
	}
	if c.Bucket.Period != 0 && !c.Bucket.sound() {
		return false
	}
	return min(c.Calendar.Length, c.Anchored.Length, c.Restarted.Length, c.Rolling.Span) >= time.Second
}

// Spend records what the server has counted.
func (c *Counter) Spend(now time.Time, amount float64) {
	if c.IsBucket() {
		c.Bucket.Spend(now, amount)
		return
	}
	if amount > 0 {
		c.startIdleWindows(now.Add(Blind))
	}
	for _, rule := range c.candidates() {
		rule.Spend(now, amount)
	}
}

// startIdleWindows starts the windows that wait for a first call, which reaches the server at arrival.
func (c *Counter) startIdleWindows(arrival time.Time) {
	if c.Anchored.Current == 0 && c.Anchored.Carried == 0 {
		c.Anchored.Start = arrival
	}
	if c.Restarted.Current == 0 {
		c.Restarted.Start = arrival
	}
}
