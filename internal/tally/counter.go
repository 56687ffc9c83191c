package tally

import (
	"cmp"
	"math"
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
	Best      int                    `json:"best"`   // the index of the candidate that is believed

	Bucket bucket `json:"bucket,omitzero"` // zero unless the limit is a token bucket
}

const numCandidates = 4

// missMemory is about how many readings a rule's error is averaged over.
// More makes the choice of rule steadier; fewer notices sooner that the server has changed.
const missMemory = 16

// Another rule takes over once its error is below switchRatio times the believed rule's,
// less switchMargin of a call's cost. Without that lead, noise would switch rules back and forth.
const switchRatio, switchMargin = 0.5, 0.05

// NewCounter starts from the first reading s, with a count of used. Our first call was sent at began.
func NewCounter(now time.Time, s Sample, used float64, began time.Time) Counter {
	w := window{Length: s.Window, Start: now, Current: used, Resets: s.Reset > 0 || s.Window >= day || s.Resets}
	switch {
	case w.Length == 30*day:
		w.Length = 31 * day // so that it covers any month
	case w.Length > 0:
	case s.Reset > 0 && !s.Asked:
		w.Length = max(s.Reset, time.Second) // it grows to the longest reset seen
	default:
		w.Length = time.Minute
	}
	if now.Sub(began) < w.Length {
		w.Start = began.Add(Blind)
	}
	if s.Reset > 0 {
		w.Start = now.Add(s.Reset - w.Length)
	}
	c := Counter{Calendar: w, Anchored: w, Restarted: w, Rolling: Log{Span: w.Length + Blind}}
	if !s.Date.IsZero() && s.Reset == 0 {
		c.Calendar.Start = now.Add(-s.Date.Sub(s.Date.Truncate(w.Length)))
	}
	c.Rolling.Spend(now, used)
	if s.FullIn > 0 {
		c.Bucket = newBucket(now, s, used)
	}
	return c
}

func (c *Counter) candidates() [numCandidates]candidate {
	return [numCandidates]candidate{&c.Calendar, &c.Anchored, &c.Restarted, &c.Rolling}
}

func (c *Counter) windows() [3]*window { return [3]*window{&c.Calendar, &c.Anchored, &c.Restarted} }

// Believed returns the rule to predict with.
func (c *Counter) Believed() Rule {
	if c.IsBucket() {
		return &c.Bucket
	}
	return c.candidates()[c.Best]
}

// Leaves is [Rule.Leaves] under the most cautious of the rules that have done as
// well as the believed one. Until a window has been seen to end, that is all of them.
func (c *Counter) Leaves(now time.Time, level, rate float64) time.Duration {
	wait := c.Believed().Leaves(now, level, rate)
	for i, rule := range c.candidates() {
		if !c.IsBucket() && c.Misses[i] <= c.Misses[c.Best] {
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
	return c.IsBucket() || c.candidates()[c.Best].seenToFade() && c.Misses[c.Best] <= slices.Min(c.Misses[:])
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
	return min(c.Calendar.Length, c.Anchored.Length, c.Restarted.Length, c.Rolling.Span) >= time.Second && c.Best >= 0 && c.Best < numCandidates &&
		(c.Bucket.Period == 0 || c.Bucket.Period >= time.Second && c.Bucket.Size >= 1)
}

// Spend records what the server has counted.
func (c *Counter) Spend(now time.Time, amount float64) {
	if c.IsBucket() {
		c.Bucket.Spend(now, amount)
		return
	}
	if w := &c.Anchored; w.Current+w.Carried == 0 && amount > 0 {
		w.Start = now.Add(Blind)
	}
	if w := &c.Restarted; w.Current == 0 && amount > 0 {
		w.Start = now.Add(Blind)
	}
	for _, r := range c.candidates() {
		r.Spend(now, amount)
	}
}

// Read corrects the count by s, and returns what other programs must have spent.
// A call costs about usual.
func (c *Counter) Read(now time.Time, s Sample, usual float64) (foreign float64) {
	if s.FullIn > 0 && !c.IsBucket() {
		c.Bucket = newBucket(now, s, c.Believed().Used(now))
	}
	if c.IsBucket() {
		return c.Bucket.read(now, s)
	}
	if s.Reset > 0 {
		c.align(now, s)
	} else if !s.Date.IsZero() {
		c.Calendar.setClock(now, s)
	}
	if c.Calendar.Resets && !s.Limited && s.Sent.Before(c.Calendar.Start) {
		return 0 // the reading may be from the window that has ended, which would mislead every rule
	}
	for _, w := range c.windows() {
		w.noteFading(now, s)
	}
	var used, others [numCandidates]float64
	for i, r := range c.candidates() {
		used[i] = r.Used(now)
		miss := s.Used() - used[i]
		switch {
		case miss > 0:
			others[i] = r.raise(now, s)
		case s.Remaining > 0:
			r.lower(now, s)
			miss = min(0, miss+s.Since)
		default:
			miss = 0 // when nothing remains, the server hides how far over the limit it is
		}
		if miss = math.Abs(miss); !s.Limited {
			miss = max(0, miss-1) // counts are rounded
		}
		c.Misses[i] += (miss - c.Misses[i]) / missMemory
	}
	c.choose(s, used, usual)
	return others[c.Best]
}

// choose switches to a rule that has done clearly better, given the counts that each predicted for s.
func (c *Counter) choose(s Sample, used [numCandidates]float64, usual float64) {
	for i, miss := range c.Misses {
		best := c.Misses[c.Best]
		foresaw429 := s.Limited && s.Alone && miss < best && used[i] > used[c.Best]
		// The calendar wins a near tie, because Mistral uses it today.
		if miss < switchRatio*best-switchMargin*usual || foresaw429 || i == 0 && nearlyAll*miss < best {
			c.Best = i
		}
	}
}

// align moves every window to end at the reset that the server has stated.
func (c *Counter) align(now time.Time, s Sample) {
	length := c.Length()
	if s.Window == 0 && !s.Asked {
		length = max(length, s.Reset)
		if length.Minutes() > nearlyAll { // a rolling minute never shows its whole length
			length = max(length, time.Minute)
		}
	}
	c.Rolling.Span = length + Blind
	for _, w := range c.windows() {
		if began := now.Add(s.Reset - length); !s.Asked && w.end().Sub(began) < min(clockSlack, length/2) {
			w.advance(w.end()) // The next window has begun a moment sooner than the rounded resets had us think.
		}
		w.Length = length
		w.alignTo(now, s)
	}
	if s.Limited { // a 429 that says when to come back overrides our predictions
		c.Calendar.Resets, c.Calendar.Carried, c.Best = true, 0, 0
	}
}
