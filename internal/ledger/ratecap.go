package ledger

import "time"

// A rateCap is an [adaptiveCap] on the calls in a window of time, which it spaces out.
type rateCap struct {
	adaptiveCap
	Pacer     pacer     `json:"pacer,omitzero"`
	NotBefore time.Time `json:"not_before,omitzero"`
	Accepted  counts    `json:"accepted"` // the attempts that were sent and not refused, even while there is no cap
}

// A rateWindow is the time over which a [rateCap] counts.
type rateWindow struct {
	length time.Duration
	trial  time.Duration // for which a raise must go without a 429
	burst  float64       // the share of the cap that may go at once
}

// paceMargin stretches the time between calls, since the network does not keep them evenly spaced.
const paceMargin = 1.02

// burst is how many calls may go at once, which is what the pacer holds.
func (c *rateCap) burst(w rateWindow) float64 { return max(1, w.burst*float64(c.Value)) }

func (c *rateCap) advance(now time.Time, w rateWindow) {
	c.Accepted.advance(now, w)
	c.expire(now)
	if !c.isSet() {
		c.Pacer = pacer{}
		return
	}
	between := paceMargin * w.length.Seconds() / float64(c.Value)
	c.Pacer.setPeriod(now, between*c.burst(w))
}

func (c *rateCap) wait(now time.Time, w rateWindow) time.Duration {
	if !c.isSet() {
		return c.NotBefore.Sub(now)
	}
	return max(c.Pacer.wait(now, 1/c.burst(w)), c.NotBefore.Sub(now))
}

// take notes a call that is sent now.
func (c *rateCap) take(now time.Time, w rateWindow) {
	c.Accepted.add(now, w, 1)
	if !c.isSet() {
		return
	}
	c.Pacer.take(now, 1/c.burst(w))
	if c.Accepted.before(now, w) >= allowingForSlots(c.Value) {
		c.reached(now, w.trial)
		c.raiseIfDue(now)
	}
}

// onTrial reports whether a call that was sent at sent and refused used the room of the last raise.
func (c *rateCap) onTrial(sent time.Time, w rateWindow) bool {
	return c.Value > c.Proven && c.Accepted.atMost(sent, w) >= c.Proven
}

// allowingForSlots is the least that [counts.before] shows of n calls that are spread over a window.
func allowingForSlots(n int) int { return n - n/slotsPerWindow }

func (c *rateCap) level(now time.Time, w rateWindow) Level {
	used := float64(c.Accepted.before(now, w))
	return newLevel(Requests, WindowName(w.length), Inferred, float64(c.Value), used, w.length)
}

// slotsPerWindow is how finely counts divide a window.
const slotsPerWindow = 10

// counts has the number of calls in each tenth of the last two windows. It is of a fixed size, to be cheap to store.
type counts struct {
	Slots [2 * slotsPerWindow]int `json:"slots"` // the newest first
	At    time.Time               `json:"at"`    // when the newest began
}

func (w rateWindow) slot() time.Duration { return w.length / slotsPerWindow }

func (c *counts) advance(now time.Time, w rateWindow) {
	passed := int(min(now.Sub(c.At)/w.slot(), time.Duration(len(c.Slots))))
	if passed <= 0 {
		return
	}
	copy(c.Slots[passed:], c.Slots[:])
	clear(c.Slots[:passed])
	c.At = now.Truncate(w.slot())
}

// index is the slot that holds t. It is past the last one if t is forgotten.
func (c *counts) index(t time.Time, w rateWindow) int {
	age := max(0, c.At.Sub(t.Truncate(w.slot())))
	return int(min(age/w.slot(), time.Duration(len(c.Slots))))
}

func (c *counts) add(t time.Time, w rateWindow, n int) {
	if i := c.index(t, w); i < len(c.Slots) {
		c.Slots[i] = max(0, c.Slots[i]+n)
	}
}

// before is the number of calls in the window that ends with t's slot. It may miss the oldest tenth.
func (c *counts) before(t time.Time, w rateWindow) int { return c.sum(c.index(t, w), slotsPerWindow) }

// atMost is like before, but may include a tenth of a window too much.
func (c *counts) atMost(t time.Time, w rateWindow) int {
	return c.sum(c.index(t, w), slotsPerWindow+1)
}

func (c *counts) sum(first, slots int) int {
	sum := 0
	for _, n := range c.Slots[first:min(first+slots, len(c.Slots))] {
		sum += n
	}
	return sum
}

// LastSecond counts recent calls. The zero value has none.
type LastSecond struct{ counts counts }

// Add counts n calls as sent at t.
func (s *LastSecond) Add(t time.Time, n int) {
	s.counts.advance(t, aSecond)
	s.counts.add(t, aSecond, n)
}

// Count is the number of calls in the second before now, and up to a tenth more.
func (s *LastSecond) Count(now time.Time) int {
	s.counts.advance(now, aSecond)
	return s.counts.atMost(now, aSecond)
}
