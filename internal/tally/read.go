package tally

import (
	"math"
	"time"
)

// This file is how a reading corrects a counter's rules, and decides which of them is believed.

const (
	// missMemory is about how many readings a rule's error is averaged over.
	// More makes the choice of rule steadier; fewer notices sooner that the server has changed.
	missMemory = 16

	// Another rule takes over once its error is below switchRatio times the believed rule's,
	// less switchMargin of a call's cost. Without that lead, noise would switch rules back and forth.
	switchRatio  = 0.5
	switchMargin = 0.05
)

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
	} else if !s.Date.IsZero() && !s.Restarts {
		c.Calendar.setClock(now, s)
	}
	if c.Calendar.mayHaveResetSince(s) {
		return 0 // A reading from the window that has ended would mislead every rule.
	}
	for _, w := range c.windows() {
		w.noteFading(now, s)
	}

	var predicted, unexplained [numCandidates]float64
	for i, rule := range c.candidates() {
		predicted[i] = rule.Used(now)
		if predicted[i] < s.Used() {
			unexplained[i] = rule.raise(now, s)
		} else if s.Remaining > 0 {
			rule.lower(now, s)
		}
		c.Misses[i] += (miss(predicted[i], s) - c.Misses[i]) / missMemory
	}
	c.choose(s, predicted, usual)
	return unexplained[c.believed()]
}

// miss is how far a predicted count lies outside the range that s allows.
func miss(predicted float64, s Sample) float64 {
	most := s.mostUsed()
	if s.Remaining == 0 {
		most = math.Inf(1)
	}
	outside := max(0, s.Used()-predicted, predicted-most)
	if s.Limited {
		return outside
	}
	return max(0, outside-1) // Counts are rounded.
}

// choose switches to a rule that has done clearly better, given the counts that each predicted for s.
func (c *Counter) choose(s Sample, predicted [numCandidates]float64, usual float64) {
	for i, miss := range c.Misses {
		believedMiss := c.Misses[c.Best]
		clearlyBetter := miss < switchRatio*believedMiss-switchMargin*usual
		ourOwn429 := s.Limited && s.Alone
		foresaw429 := ourOwn429 && miss < believedMiss && predicted[i] > predicted[c.Best]
		// The calendar wins a near tie, because Mistral uses it today.
		winsTie := i == calendar && nearlyAll*miss < believedMiss
		if clearlyBetter || foresaw429 || winsTie {
			c.Best = i
		}
	}
}

// align fits every window to the reset that the server has stated.
func (c *Counter) align(now time.Time, s Sample) {
	length := c.Length()
	if s.statesLength() {
		length = max(length, s.Reset)
		if length.Minutes() > nearlyAll { // A rolling minute never shows its whole length.
			length = max(length, time.Minute)
		}
	}
	c.Rolling.Span = rollingSpan(length)
	for _, w := range c.windows() {
		w.align(now, s, length)
	}
	if s.Limited { // A 429 that says when to come back overrides our predictions.
		c.Calendar.Resets = true
		c.Calendar.Carried = 0
		c.Best = calendar
	}
}
