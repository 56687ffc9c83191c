package mistraltest

import (
	"slices"
	"time"
)

// A Limit caps what each model may use in a window.
type Limit struct {
	Resource Resource
	Max      int64
	Window   time.Duration // a minute by default; 30 days is named a month
	Law      Law
}

// A Resource is what a [Limit] counts.
type Resource string

// The resources, as headers spell them. Every call to a model uses a request,
// and one of the others. It is refused unless its prompt, or all of its pages,
// seconds or characters, fit in what is left.
const (
	Requests     Resource = "req"
	Tokens       Resource = "tokens"
	Pages        Resource = "ocr-pages"        // of OCR
	AudioSeconds Resource = "audio-seconds"    // of transcription
	Characters   Resource = "input-characters" // of speech
)

// A Law is how a window gives back what was spent. Calendar windows follow the
// server's clock, and anchored ones start with the first call. A fixed window
// empties at once; a weighted one counts the window before, less and less.
type Law int

// The laws.
const (
	CalendarFixed Law = iota
	CalendarWeighted
	AnchoredFixed
	AnchoredWeighted
	Rolling // each spend comes back exactly one window later
)

// PerMinute returns limits under the laws seen since August 2026.
func PerMinute(requests, tokens int64) []Limit {
	return []Limit{
		{Resource: Requests, Max: requests, Law: CalendarFixed},
		{Resource: Tokens, Max: tokens, Law: CalendarWeighted},
	}
}

// A counter logs the spends of the last two windows.
type counter struct {
	anchor time.Time
	spends []spend
}

type spend struct {
	at     time.Time
	before int64 // the sum of all earlier spends
	amount int64
}

// start is when the window that holds now began.
func (c *counter) start(now time.Time, l Limit) time.Time {
	switch l.Law {
	case AnchoredFixed, AnchoredWeighted:
		if c.since(now.Add(-2*l.Window)) == 0 && now.Sub(c.anchor) >= 2*l.Window {
			c.anchor = now
		}
		return now.Add(-(now.Sub(c.anchor) % l.Window))
	case Rolling:
		return now.Add(-l.Window + 1)
	default:
		return now.Truncate(l.Window)
	}
}

// index is that of the first spend from t on.
func (c *counter) index(t time.Time) int {
	i, _ := slices.BinarySearchFunc(c.spends, t, func(s spend, t time.Time) int { return s.at.Compare(t) })
	return i
}

func (c *counter) total() int64 {
	if len(c.spends) == 0 {
		return 0
	}
	last := c.spends[len(c.spends)-1]
	return last.before + last.amount
}

func (c *counter) since(t time.Time) int64 {
	if i := c.index(t); i < len(c.spends) {
		return c.total() - c.spends[i].before
	}
	return 0
}

func (c *counter) used(now time.Time, l Limit) int64 {
	start := c.start(now, l)
	used := c.since(start)
	if l.Law == CalendarWeighted || l.Law == AnchoredWeighted {
		previous := c.since(start.Add(-l.Window)) - used
		used += int64(float64(previous) * (1 - float64(now.Sub(start))/float64(l.Window)))
	}
	return used
}

// reset is how long the window has left to run.
func (c *counter) reset(now time.Time, l Limit) time.Duration {
	start := c.start(now, l)
	if i := c.index(start); l.Law == Rolling && i < len(c.spends) {
		start = c.spends[i].at
	}
	return start.Add(l.Window).Sub(now)
}

func (c *counter) add(now time.Time, l Limit, amount int64) {
	c.start(now, l)
	c.spends = append(c.spends, spend{now, c.total(), amount})
	c.spends = c.spends[c.index(now.Add(-2*l.Window)):]
}
