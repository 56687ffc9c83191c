package tally

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// A Counter predicts one of the server's counts between readings.
//
// Mistral has changed how it counts several times and never says how, so the
// counter keeps four rules, corrects them all by every reading, and believes
// the one that has lately missed least.
type Counter struct {
	Calendar  window         `json:"calendar"`  // begins on the server's clock
	Anchored  window         `json:"anchored"`  // begins with the first call
	Restarted window         `json:"restarted"` // begins with the first call after each end
	Rolling   Log            `json:"rolling"`
	Misses    [rules]float64 `json:"misses"`
	Best      int            `json:"best"`

	Bucket bucket `json:"bucket,omitzero"`
}

const rules = 4

// Rules are judged on about this many readings: stability against a late switch.
const judgedOn = 16

// A rule is believed once it misses by less than this share of what the best one
// does, and by ruleNoise of a call less: stability against a late switch.
const ruleLead, ruleNoise = 0.5, 0.05

// NewCounter starts at used. Our calls began at began.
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

func (c *Counter) all() [rules]candidate {
	return [rules]candidate{&c.Calendar, &c.Anchored, &c.Restarted, &c.Rolling}
}

func (c *Counter) windows() [3]*window { return [3]*window{&c.Calendar, &c.Anchored, &c.Restarted} }

// Believed is the rule that has lately missed least.
func (c *Counter) Believed() Rule {
	if c.IsBucket() {
		return &c.Bucket
	}
	return c.all()[c.Best]
}

// IsBucket reports whether the server has said that the limit is a token bucket.
func (c *Counter) IsBucket() bool { return c.Bucket.Period > 0 }

// Trusted reports whether the rule that is believed has been seen to fade, and no other has done better.
func (c *Counter) Trusted() bool {
	return c.IsBucket() || c.all()[c.Best].proven() && c.Misses[c.Best] <= slices.Min(c.Misses[:])
}

// Length is that of a window.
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
	return min(c.Calendar.Length, c.Anchored.Length, c.Restarted.Length, c.Rolling.Span) >= time.Second && c.Best >= 0 && c.Best < rules &&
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
	for _, r := range c.all() {
		r.Spend(now, amount)
	}
}

// Read corrects every rule by s, and returns what others must have spent.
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
		return 0 // it may tell of the window that has ended, and would mislead every rule
	}
	for _, w := range c.windows() {
		w.confirm(now, s)
	}
	var used, others [rules]float64
	for i, r := range c.all() {
		used[i] = r.Used(now)
		miss := s.Used() - used[i]
		switch {
		case miss > 0:
			others[i] = r.raise(now, s)
		case s.Remaining > 0:
			r.lower(now, s)
			miss = min(0, miss+s.Since)
		default:
			miss = 0 // at zero, the server hides how far over it is
		}
		if miss = math.Abs(miss); !s.Limited {
			miss = max(0, miss-1) // counts are rounded
		}
		c.Misses[i] += (miss - c.Misses[i]) / judgedOn
	}
	for i, miss := range c.Misses {
		best := c.Misses[c.Best]
		foresaw := s.Limited && s.Alone && miss < best && used[i] > used[c.Best]
		// The calendar wins a near tie, as it is the rule in use today.
		if miss < ruleLead*best-ruleNoise*usual || foresaw || i == 0 && nearlyAll*miss < best {
			c.Best = i
		}
	}
	return others[c.Best]
}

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
		w.Length = length
		w.alignTo(now, s)
	}
	if s.Limited { // the server has said when to come back, and is believed
		c.Calendar.Resets, c.Calendar.Carried, c.Best = true, 0, 0
	}
}
