package tally

import (
	"math"
	"time"
)

// A window is the [Rule] of fixed and weighted windows, which have one length and run end to end.
//
// Unless Resets is set, it is the weighted kind, which is the less generous: what one
// window spent fades evenly through the next. Readings show which kind the
// server uses, and where its windows really begin.
type window struct {
	Length   time.Duration `json:"length"`
	Start    time.Time     `json:"start"`
	Current  float64       `json:"current"`  // spent since Start
	Previous float64       `json:"previous"` // the part of Carried that still counted at Start
	Carried  float64       `json:"carried"`  // spent in the window before
	Resets   bool          `json:"resets"`   // it is taken to empty all at once
	Fades    bool          `json:"fades"`    // it has been seen to fade
}

func (w *window) end() time.Time { return w.Start.Add(w.Length) }

func (w *window) endAt(end time.Time) { w.Start = end.Add(-w.Length) }

// advance moves to the window that holds now.
func (w *window) advance(now time.Time) {
	elapsed := now.Sub(w.Start)
	if elapsed < w.Length {
		return
	}
	ended := elapsed / w.Length
	w.Start = w.Start.Add(ended * w.Length)
	w.Carried = w.Current
	if ended > 1 {
		w.Carried = 0
	}
	w.Previous = w.Carried
	if w.Resets {
		w.Previous = 0
	}
	w.Current = 0
}

// weight is the share of the previous window's spend that still counts. It is never zero, so that it can divide.
func (w *window) weight(now time.Time) float64 {
	return max(1e-9, min(1-float64(now.Sub(w.Start))/float64(w.Length), 1))
}

// fading is the amount of the previous window's spend that still counts.
func (w *window) fading(now time.Time) float64 {
	if w.Previous == 0 {
		return 0
	}
	return w.Previous * w.weight(now)
}

func (w *window) Used(now time.Time) float64 { return w.Current + w.fading(now) }

func (w *window) Gradual() bool { return !w.Resets }

func (w *window) seenToFade() bool { return w.Fades && !w.Resets }

func (w *window) Spend(_ time.Time, amount float64) { w.Current = max(0, w.Current+amount) }

func (w *window) FallsTo(now time.Time, level float64) time.Duration {
	level = max(0, level)
	if w.Used(now) <= level+epsilon {
		return 0
	}
	left := w.end().Sub(now).Seconds()
	length := w.Length.Seconds()
	switch {
	case w.Current <= level: // It is enough that some of the previous window fades.
		return Seconds(left - length*(level-w.Current)/w.Previous)
	case w.Resets:
		return Seconds(left)
	}
	return Seconds(left + length*(1-level/w.Current))
}

func (w *window) Leaves(now time.Time, level, rate float64) time.Duration {
	if rate == 0 {
		return 0
	}
	return Seconds(w.end().Sub(now).Seconds() - max(0, level-w.Current)/rate)
}

func (w *window) Soonest(now time.Time, limit, ahead, entry float64) time.Duration {
	var wait time.Duration
	if beyond := w.Current + ahead + entry - limit; beyond > 0 {
		windows := math.Ceil(min(beyond, ahead+entry)/limit) - 1
		wait = w.end().Sub(now) + Seconds(windows*w.Length.Seconds())
	}
	if w.seenToFade() { // Until then, it may yet reset.
		fades := w.FallsTo(now, max(limit-entry-ahead, min(w.Current, limit-entry)))
		wait = max(wait, Seconds(nearlyAll*fades.Seconds()))
	}
	return wait
}
