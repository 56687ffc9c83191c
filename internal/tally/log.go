package tally

import (
	"math"
	"slices"
	"time"
)

// logSlots is how many slots a Log divides its span into.
// More slots take more memory; with fewer, spend seems to come back later than it does.
const logSlots = 60

// A Log is the [Rule] of a rolling window: it counts what was spent in the last Span.
// Spends in one slot of time share an entry, so there are at most logSlots+1 entries.
type Log struct {
	Span    time.Duration `json:"span"`
	Total   float64       `json:"total"`
	Entries []Entry       `json:"entries,omitempty"`
}

// An Entry is the sum of the spends in one slot.
type Entry struct {
	Last   time.Time `json:"t"` // the time of the latest spend; the whole entry comes back a span later
	Amount float64   `json:"n"`
}

// Advance drops what has come back by now.
func (l *Log) Advance(now time.Time) {
	for len(l.Entries) > 0 && now.Sub(l.Entries[0].Last) >= l.Span {
		l.Total -= l.Entries[0].Amount
		l.Entries = l.Entries[1:]
	}
	if len(l.Entries) == 0 {
		l.Total = 0
	}
}

// Used implements [Rule].
func (l *Log) Used(time.Time) float64 { return l.Total }

// Gradual implements [Rule].
func (l *Log) Gradual() bool { return true }

func (l *Log) seenToFade() bool { return false }

// Spend charges amount, or refunds it, to the slot that holds at.
func (l *Log) Spend(at time.Time, amount float64) {
	i, found := l.find(at)
	if !found {
		if amount <= 0 {
			return
		}
		l.Entries = slices.Insert(l.Entries, i, Entry{Last: at})
	}
	e := &l.Entries[i]
	amount = max(amount, -e.Amount)
	e.Amount += amount
	l.Total += amount
	if at.After(e.Last) {
		e.Last = at
	}
}

// find returns the index of the entry for the slot that holds at, or else where that entry belongs.
// It searches from the end, because most spends are recent.
func (l *Log) find(at time.Time) (i int, found bool) {
	slotOf := func(t time.Time) int64 { return t.UnixNano() / int64(l.Span/logSlots) }
	slot := slotOf(at)
	for i, e := range slices.Backward(l.Entries) {
		switch other := slotOf(e.Last); {
		case other == slot:
			return i, true
		case other < slot:
			return i + 1, false
		}
	}
	return 0, false
}

// FallsTo implements [Rule].
func (l *Log) FallsTo(now time.Time, level float64) (wait time.Duration) {
	used := l.Total
	for _, e := range l.Entries {
		if used <= max(0, level)+epsilon {
			break
		}
		used -= e.Amount
		wait = e.Last.Add(l.Span).Sub(now)
	}
	return wait
}

// Leaves implements [Rule].
func (l *Log) Leaves(now time.Time, level, rate float64) (wait time.Duration) {
	if rate == 0 {
		return 0
	}
	// An entry seems up to a slot newer than its spend. Without this grace, that would delay every call anew.
	grace := l.Span/logSlots + Blind
	used := l.Total
	for _, e := range l.Entries {
		wait = max(wait, e.Last.Add(l.Span-grace).Sub(now)-Seconds((level-used)/rate))
		used -= e.Amount
	}
	return wait
}

// Soonest implements [Rule].
func (l *Log) Soonest(now time.Time, limit, ahead, entry float64) time.Duration {
	spans := math.Ceil((ahead+entry)/limit) - 1
	return l.FallsTo(now, limit-(ahead+entry-spans*limit)) + Seconds(spans*l.Span.Seconds())
}

func (l *Log) raise(now time.Time, s Sample) float64 {
	foreign := s.Used() - l.Total
	l.Spend(now, foreign)
	return foreign
}

func (l *Log) lower(_ time.Time, s Sample) {
	most := s.mostUsed()
	for i := 0; i < len(l.Entries) && l.Total > most; i++ {
		back := min(l.Entries[i].Amount, l.Total-most)
		l.Entries[i].Amount -= back
		l.Total -= back
	}
}
