package mistraltest

import (
	"slices"
	"time"
)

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

// anchorIfIdle starts an anchored window anew after two windows with no spend.
func (c *counter) anchorIfIdle(now time.Time, l Limit) {
	idle := c.since(now.Add(-2*l.Window)) == 0
	if idle && now.Sub(c.anchor) >= 2*l.Window {
		c.anchor = now
	}
}

// start is when the window that holds now began.
func (c *counter) start(now time.Time, l Limit) time.Time {
	switch l.Law {
	case AnchoredFixed, AnchoredWeighted:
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
	c.anchorIfIdle(now, l)
	start := c.start(now, l)
	used := c.since(start)
	if l.Law == CalendarWeighted || l.Law == AnchoredWeighted {
		previous := c.since(start.Add(-l.Window)) - used
		weight := 1 - float64(now.Sub(start))/float64(l.Window)
		used += int64(float64(previous) * weight)
	}
	return used
}

// reset is how long the window has left to run.
func (c *counter) reset(now time.Time, l Limit) time.Duration {
	c.anchorIfIdle(now, l)
	start := c.start(now, l)
	oldest := c.index(start)
	if l.Law == Rolling && oldest < len(c.spends) {
		start = c.spends[oldest].at
	}
	return start.Add(l.Window).Sub(now)
}

func (c *counter) add(now time.Time, l Limit, amount int64) {
	c.anchorIfIdle(now, l)
	c.spends = append(c.spends, spend{at: now, before: c.total(), amount: amount})
	c.spends = c.spends[c.index(now.Add(-2*l.Window)):]
}
