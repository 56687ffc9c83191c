package tally

import (
	"math"
	"time"
)

// This file is how readings correct a window: its count, its kind, and where it begins.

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
	// shortWindow is the longest window in which readings and dates are too coarse to show where it begins.
	shortWindow = 2 * clockSlack
)

// mayHaveResetSince reports whether s may have been taken in a window that has since emptied.
func (w *window) mayHaveResetSince(s Sample) bool {
	return w.Resets && !s.Limited && s.Sent.Before(w.Start)
}

// noteFading sets Fades if only a weighted window explains the reading.
func (w *window) noteFading(now time.Time, s Sample) {
	fading := w.fading(now)
	if s.Limited || fading <= leastEvidence*float64(s.Limit) {
		return
	}
	if nearer(s.Used(), w.Current+fading, w.Current) {
		w.Fades = true
	}
}

// nearer reports whether x is nearer to a than to b.
func nearer(x, a, b float64) bool { return math.Abs(x-a) < math.Abs(x-b) }

// raise puts as much as it can down to the previous window, and the rest to other programs.
func (w *window) raise(now time.Time, s Sample) float64 {
	if w.mayHaveResetSince(s) {
		return 0
	}
	level := s.Used()
	weight := w.weight(now)
	if w.failedToReset(now, s) {
		w.Resets = false
		w.Previous = min(w.Carried, (level+1-w.Current)/weight) // A fading count is rounded down.
	}
	if w.Previous > 0 && !s.Limited {
		level-- // A fading count is rounded.
	}
	if !w.Resets {
		w.Previous = max(w.Previous, min((level-w.Current)/weight, w.Carried))
	}
	foreign := max(0, level-w.Used(now))
	w.Current += foreign
	return foreign
}

// failedToReset reports whether s still shows the spend of the last window, which we took to have come back.
func (w *window) failedToReset(now time.Time, s Sample) bool {
	if !w.Resets || w.Length >= day {
		return false
	}
	if !s.Alone && w.weight(now) <= nearlyAll {
		return false // Other programs have had the time to spend as much.
	}
	carried := w.Carried * w.weight(now)
	return carried > leastEvidence*float64(s.Limit) && s.Used()-w.Current > nearlyAll*carried
}

func (w *window) lower(now time.Time, s Sample) {
	if w.emptied(now, s) {
		w.Resets = true
		w.Previous = 0
		if s.Reset == 0 && w.Start.Before(s.Previous) {
			w.Start = now // It ended after the previous reading, and not when we thought.
		}
	}
	most := s.mostUsed()
	w.Current = min(w.Current, most)
	if w.Previous == 0 {
		return
	}
	if w.fading(now) > 1 {
		most++ // A fading count is rounded down.
	}
	w.Previous = min(w.Previous, (most-w.Current)/w.weight(now))
}

// emptied reports whether s is so far below the count that the window must have reset.
func (w *window) emptied(now time.Time, s Sample) bool {
	used := w.Used(now)
	drop := used - s.mostUsed()
	return drop >= max(2, leastDrop*float64(s.Limit)) && nearer(s.Used(), 0, used)
}

// align gives the window that length, and ends it when the server says that it ends.
//
// The reset counts from some time between the call and its answer. An end that agrees
// with that stays where it is, and any other moves to the latest that does, which is safe.
func (w *window) align(now time.Time, s Sample, length time.Duration) {
	if s.resetMayHavePassed(now) {
		w.Length = length
		return
	}
	earliestEnd := s.Sent.Add(s.Reset)
	latestEnd := now.Add(s.Reset)
	endsSoon := w.end().Sub(now) < clockSlack
	fromNextWindow := !s.Asked && earliestEnd.Sub(w.end()) > length/2
	if endsSoon && fromNextWindow {
		w.advance(w.end()) // The next window has begun a moment sooner than we thought.
	}
	w.Length = length
	tooEarly := w.end().Before(earliestEnd)
	tooLate := w.end().Sub(latestEnd) >= clockSlack && !s.Sent.Before(w.Start)
	if tooEarly || tooLate {
		w.endAt(latestEnd)
	}
}

// setClock refines Start by the server's Date header, which is cut to the second. The window
// began no later than the date implies, and at most a second and a round trip sooner.
func (w *window) setClock(now time.Time, s Sample) {
	if w.Length <= shortWindow {
		return
	}
	late := w.Start.Sub(s.calendarStart(now, w.Length))
	late -= late.Round(w.Length)
	if late.Abs() >= clockSlack {
		return // The windows do not follow the clock.
	}
	doubt := time.Second + now.Sub(s.Sent)
	if late > 0 {
		w.Start = w.Start.Add(-late)
	} else if late < -doubt {
		w.Start = w.Start.Add(-late - doubt)
	}
}
