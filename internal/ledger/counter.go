package ledger

import (
	"math"
	"slices"
	"time"
)

// A rule is one way in which a server might count against a limit.
type rule interface {
	used(now time.Time) float64
	spend(now time.Time, amount float64)
	// gradual reports whether spend comes back little by little.
	gradual() bool
	// proven reports whether readings have shown that it does.
	proven() bool
	// fallsTo is how long the count takes to come down to level.
	fallsTo(now time.Time, level float64) time.Duration
	// leaves is how long until others could go on spending at rate, a second,
	// and keep the count within level for as long as nothing comes back.
	leaves(now time.Time, level, rate float64) time.Duration
	// soonest is the least time in which ahead can be spent under limit and
	// leave room for entry, should a reading bring good news.
	soonest(now time.Time, limit, ahead, entry float64) time.Duration
	// raise takes a reading above the count, and returns what others must have spent.
	raise(now time.Time, s sample) float64
	// lower takes a reading below the count, oldest spend first.
	lower(now time.Time, s sample)
}

// A sample is a reading, with what is known of when it was taken.
//
// The server took it at some time between our call and its answer. So its
// count is now at least used(), and at most that plus since: a prediction
// between the two stands, and no call in flight is counted twice.
type sample struct {
	Reading
	sent     time.Time
	date     time.Time // on the server's clock, to the second; zero if absent
	since    float64   // spend after sent
	previous time.Time // the reading before was taken after this
	busy     bool      // we had other calls in flight or waiting
	alone    bool      // nobody else has lately been seen to spend
	asked    bool      // Reset is from Retry-After, and says nothing of the window's length
	limited  bool      // the answer was a 429 for this limit
}

func (s sample) used() float64 { return float64(s.Limit - s.Remaining) }

// A counter predicts one of the server's counts between readings.
//
// Mistral has changed how it counts several times and never says how, so the
// counter keeps four rules, corrects them all by every reading, and believes
// the one that has lately missed least.
type counter struct {
	Calendar  window         `json:"calendar"`  // begins on the server's clock
	Anchored  window         `json:"anchored"`  // begins with the first call
	Restarted window         `json:"restarted"` // begins with the first call after each end
	Rolling   spendLog       `json:"rolling"`
	Misses    [rules]float64 `json:"misses"`
	Best      int            `json:"best"`
}

const rules = 4

// A rule is believed once it misses by less than this share of what the best one
// does, and by ruleNoise of a call less: stability against a late switch.
const ruleLead, ruleNoise = 0.5, 0.05

// newCounter starts at used. Our calls began at began.
func newCounter(now time.Time, s sample, used float64, began time.Time) counter {
	w := window{Length: s.Window, Start: now, Current: used, Resets: s.Reset > 0 || s.Window >= Day || s.Resource == Requests}
	switch {
	case w.Length == MonthWindow:
		w.Length = 31 * Day // so that it covers any month
	case w.Length > 0:
	case s.Reset > 0 && !s.asked:
		w.Length = max(s.Reset, time.Second) // it grows to the longest reset seen
	default:
		w.Length = time.Minute
	}
	if now.Sub(began) < w.Length {
		w.Start = began.Add(blind)
	}
	if s.Reset > 0 {
		w.Start = now.Add(s.Reset - w.Length)
	}
	c := counter{Calendar: w, Anchored: w, Restarted: w, Rolling: spendLog{Span: w.Length + blind}}
	if !s.date.IsZero() && s.Reset == 0 {
		c.Calendar.Start = now.Add(-s.date.Sub(s.date.Truncate(w.Length)))
	}
	c.Rolling.spend(now, used)
	return c
}

func (c *counter) all() [rules]rule {
	return [rules]rule{&c.Calendar, &c.Anchored, &c.Restarted, &c.Rolling}
}

func (c *counter) windows() [3]*window { return [3]*window{&c.Calendar, &c.Anchored, &c.Restarted} }

func (c *counter) best() rule { return c.all()[c.Best] }

// trusted reports whether the rule that is believed has been seen to fade, and no other has done better.
func (c *counter) trusted() bool {
	return c.best().proven() && c.Misses[c.Best] <= slices.Min(c.Misses[:])
}

func (c *counter) length() time.Duration { return c.Calendar.Length }

// advance brings the rules up to now and says how many windows have ended.
func (c *counter) advance(now time.Time) int {
	c.Rolling.advance(now)
	c.Anchored.advance(now)
	c.Restarted.advance(now)
	return c.Calendar.advance(now)
}

func (c *counter) spend(now time.Time, amount float64) {
	if w := &c.Anchored; w.Current+w.Carried == 0 && amount > 0 {
		w.Start = now.Add(blind)
	}
	if w := &c.Restarted; w.Current == 0 && amount > 0 {
		w.Start = now.Add(blind)
	}
	for _, r := range c.all() {
		r.spend(now, amount)
	}
}

// read corrects every rule by s, and returns what others must have spent.
// A call costs about usual.
func (c *counter) read(now time.Time, s sample, usual float64) (foreign float64) {
	if s.Reset > 0 {
		c.align(now, s)
	} else if !s.date.IsZero() {
		c.Calendar.setClock(now, s)
	}
	for _, w := range c.windows() {
		w.confirm(now, s)
	}
	var used, others [rules]float64
	for i, r := range c.all() {
		used[i] = r.used(now)
		miss := s.used() - used[i]
		switch {
		case miss > 0:
			others[i] = r.raise(now, s)
		case s.Remaining > 0:
			r.lower(now, s)
			miss = min(0, miss+s.since)
		default:
			miss = 0 // at zero, the server hides how far over it is
		}
		if miss = math.Abs(miss); !s.limited {
			miss = max(0, miss-1) // counts are rounded
		}
		c.Misses[i] += (miss - c.Misses[i]) / samples
	}
	for i, miss := range c.Misses {
		best := c.Misses[c.Best]
		foresaw := s.limited && s.alone && miss < best && used[i] > used[c.Best]
		// The calendar wins a near tie, as it is the rule in use today.
		if miss < ruleLead*best-ruleNoise*usual || foresaw || i == 0 && nearlyAll*miss < best {
			c.Best = i
		}
	}
	return others[c.Best]
}

func (c *counter) align(now time.Time, s sample) {
	length := c.length()
	if s.Window == 0 && !s.asked {
		length = max(length, s.Reset)
		if length.Minutes() > nearlyAll { // a rolling minute never shows its whole length
			length = max(length, time.Minute)
		}
	}
	c.Rolling.Span = length + blind
	for _, w := range c.windows() {
		w.Length = length
		w.alignTo(now, s)
	}
	if s.limited { // the server has said when to come back, and is believed
		c.Calendar.Resets, c.Calendar.Carried, c.Best = true, 0, 0
	}
}
