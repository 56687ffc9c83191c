package ledger

import "time"

// A window is a rule that counts in windows of a set length, end to end.
//
// It starts from the less generous kind: what one window spent fades evenly
// through the next. Readings show whether it empties all at once instead, and
// where it really begins.
type window struct {
	Length   time.Duration `json:"length"`
	Start    time.Time     `json:"start"`
	Current  float64       `json:"current"`  // spent since Start
	Previous float64       `json:"previous"` // the part of Carried that still counted at Start
	Carried  float64       `json:"carried"`  // spent in the window before
	Resets   bool          `json:"resets"`   // it has been seen to empty all at once
	Fades    bool          `json:"fades"`    // it has been seen not to
}

func (w *window) end() time.Time { return w.Start.Add(w.Length) }

// advance moves to the window that holds now and says how many have ended.
func (w *window) advance(now time.Time) int {
	elapsed := now.Sub(w.Start)
	if elapsed < w.Length {
		return 0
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
	return int(ended)
}

// weight is the share of the window before that still counts.
func (w *window) weight(now time.Time) float64 {
	return clamp(1-float64(now.Sub(w.Start))/float64(w.Length), 1e-9, 1)
}

// fading is what still counts of the window before.
func (w *window) fading(now time.Time) float64 {
	if w.Previous == 0 {
		return 0
	}
	return w.Previous * w.weight(now)
}

func (w *window) used(now time.Time) float64 { return w.Current + w.fading(now) }

func (w *window) gradual() bool { return !w.Resets }

func (w *window) spend(_ time.Time, amount float64) { w.Current = max(0, w.Current+amount) }

func (w *window) fallsTo(now time.Time, level float64) time.Duration {
	if level = max(0, level); w.used(now) <= level+1e-6 {
		return 0
	}
	left, length := w.end().Sub(now).Seconds(), w.Length.Seconds()
	switch {
	case w.Current <= level:
		return seconds(left - length*(level-w.Current)/w.Previous)
	case w.Resets:
		return seconds(left)
	}
	return seconds(left + length*(1-level/w.Current))
}

func (w *window) soonest(now time.Time, level float64) time.Duration {
	switch {
	case w.Fades && !w.Resets:
		return w.fallsTo(now, level) * 3 / 4
	case w.Current <= level:
		return 0
	}
	return w.end().Sub(now) // it may yet prove to empty all at once
}

// confirm notes a reading that only a fading window explains.
func (w *window) confirm(now time.Time, s sample) {
	if fading := w.fading(now); fading > float64(s.Limit)/4 && !s.limited && s.used() > w.Current+fading/2 {
		w.Fades = true
	}
}

func (w *window) raise(now time.Time, s sample) float64 {
	if w.Resets && s.sent.Before(w.Start) && !s.limited {
		return 0 // it may tell of the window that has ended
	}
	level, carried := s.used(), w.Carried*w.weight(now)
	if w.Length < Day && carried > float64(s.Limit)/4 && level-w.Current > 0.8*carried && (s.alone || w.weight(now) > 0.8) {
		w.Resets = false // the window before is still there
	}
	if w.Previous > 0 && !s.limited {
		level-- // a fading count is rounded
	}
	if !w.Resets {
		w.Previous = clamp((level-w.Current)/w.weight(now), w.Previous, w.Carried)
	}
	foreign := max(0, level-w.used(now))
	w.Current += foreign
	return foreign
}

func (w *window) lower(now time.Time, s sample) {
	used, most := w.used(now), s.used()+s.since
	if emptied := used-most >= max(2, float64(s.Limit)/10) && s.used() < used/2; emptied {
		w.Resets, w.Previous = true, 0
		if s.Reset == 0 && w.Start.Before(s.previous) {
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
func (w *window) alignTo(now time.Time, s sample) {
	end := now.Add(s.Reset)
	// Resets come in whole seconds: of two that nearly agree, the later is safe.
	if early := w.end().Sub(end); early <= 0 || early >= 1500*time.Millisecond && !s.sent.Before(w.Start) {
		w.Start = end.Add(-w.Length)
	}
}
