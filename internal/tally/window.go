package tally

import (
	"math"
	"time"
)

const (
	// leastEvidence is the share of the limit that must be carried over from the last window before a
	// reading can show whether it fades. Less learns sooner, but mistakes other programs' spend for it.
	leastEvidence = 0.25
	// leastDrop is the share of the limit by which the count must fall for us to conclude that
	// the window has reset. Less learns sooner, but mistakes a cautious prediction for a reset.
	leastDrop = 0.1
	// nearlyAll is the share of a window, or of its spend, that we treat as the whole of it.
	// More notices a change later; less sees changes that have not happened.
	nearlyAll = 0.75
	// clockSlack is the difference in time that we put down to rounding and the network, since servers
	// state whole seconds. More follows a window that has moved later; less makes its start jitter.
	clockSlack = 2 * time.Second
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

// advance moves to the window that holds now.
func (w *window) advance(now time.Time) {
	elapsed := now.Sub(w.Start)
	if elapsed < w.Length {
		return
	}
	ended := elapsed / w.Length
	w.Start, w.Carried = w.Start.Add(ended*w.Length), w.Current
	if ended > 1 {
		w.Carried = 0
	}
	w.Current, w.Previous = 0, w.Carried
	if w.Resets {
		w.Previous = 0
	}
}

// weight is the share of the previous window's spend that still counts.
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
	if level = max(0, level); w.Used(now) <= level+1e-6 {
		return 0
	}
	left, length := w.end().Sub(now).Seconds(), w.Length.Seconds()
	switch {
	case w.Current <= level:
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

func (w *window) Soonest(now time.Time, limit, ahead, entry float64) (wait time.Duration) {
	if beyond := w.Current + ahead + entry - limit; beyond > 0 {
		windows := math.Ceil(min(beyond, ahead+entry)/limit) - 1
		wait = w.end().Sub(now) + Seconds(windows*w.Length.Seconds())
	}
	if w.Fades && !w.Resets { // a window that has not been seen to fade may yet reset
		fades := w.FallsTo(now, max(limit-entry-ahead, min(w.Current, limit-entry)))
		wait = max(wait, Seconds(nearlyAll*fades.Seconds()))
	}
	return wait
}

// noteFading sets Fades if only a weighted window explains the reading.
func (w *window) noteFading(now time.Time, s Sample) {
	if fading := w.fading(now); fading > leastEvidence*float64(s.Limit) && !s.Limited && nearer(s.Used(), w.Current+fading, w.Current) {
		w.Fades = true
	}
}

// nearer reports whether x is nearer to a than to b.
func nearer(x, a, b float64) bool { return math.Abs(x-a) < math.Abs(x-b) }

func (w *window) raise(now time.Time, s Sample) float64 {
	if w.Resets && s.Sent.Before(w.Start) && !s.Limited {
		return 0 // the reading may be from the window that has ended
	}
	level, carried := s.Used(), w.Carried*w.weight(now)
	stillThere := carried > leastEvidence*float64(s.Limit) && level-w.Current > nearlyAll*carried
	if w.Resets && w.Length < day && stillThere && (s.Alone || w.weight(now) > nearlyAll) {
		w.Resets, w.Previous = false, min(w.Carried, (level+1-w.Current)/w.weight(now)) // a fading count is rounded down
	}
	if w.Previous > 0 && !s.Limited {
		level-- // a fading count is rounded
	}
	if !w.Resets {
		w.Previous = max(w.Previous, min((level-w.Current)/w.weight(now), w.Carried))
	}
	foreign := max(0, level-w.Used(now))
	w.Current += foreign
	return foreign
}

func (w *window) lower(now time.Time, s Sample) {
	used, most := w.Used(now), s.Used()+s.Since
	if emptied := used-most >= max(2, leastDrop*float64(s.Limit)) && nearer(s.Used(), 0, used); emptied {
		w.Resets, w.Previous = true, 0
		if s.Reset == 0 && w.Start.Before(s.Previous) {
			w.Start = now // it ended after the previous reading, not when we thought
		}
	}
	w.Current = min(w.Current, most)
	if w.Previous == 0 {
		return
	}
	if w.fading(now) > 1 {
		most++ // a fading count is rounded down
	}
	w.Previous = min(w.Previous, (most-w.Current)/w.weight(now))
}

// alignTo ends the window when the server says that it ends.
func (w *window) alignTo(now time.Time, s Sample) {
	end := now.Add(s.Reset)
	// Resets come in whole seconds, so if two ends nearly agree we keep the later, which is safe.
	if early := w.end().Sub(end); early <= 0 || early >= clockSlack && !s.Sent.Before(w.Start) {
		w.Start = end.Add(-w.Length)
	}
}

// setClock refines Start by the server's Date header, which is cut to the second. The window
// began no later than the date implies, and at most a second and a round trip sooner.
func (w *window) setClock(now time.Time, s Sample) {
	latest := now.Add(-s.Date.Sub(s.Date.Truncate(w.Length)))
	late := w.Start.Sub(latest)
	late -= late.Round(w.Length)
	if late.Abs() < clockSlack { // a larger difference means that the windows do not follow the clock
		w.Start = w.Start.Add(-max(late, min(0, late+time.Second+now.Sub(s.Sent))))
	}
}
