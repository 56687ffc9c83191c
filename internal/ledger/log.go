package ledger

import (
	"math"
	"slices"
	"time"
)

// logSlots is how finely a spendLog divides its span: its size against spend that comes back a slot late.
const logSlots = 60

// A spendLog is a rule that counts what was spent in the last Span.
// Spends of one slot of time share an entry, so there are at most logSlots+1.
type spendLog struct {
	Span    time.Duration `json:"span"`
	Total   float64       `json:"total"`
	Entries []logEntry    `json:"entries,omitempty"`
}

type logEntry struct {
	Last   time.Time `json:"t"` // of the entry's spends, which all come back a span later
	Amount float64   `json:"n"`
}

func (l *spendLog) advance(now time.Time) {
	for len(l.Entries) > 0 && now.Sub(l.Entries[0].Last) >= l.Span {
		l.Total -= l.Entries[0].Amount
		l.Entries = l.Entries[1:]
	}
	if len(l.Entries) == 0 {
		l.Total = 0
	}
}

func (l *spendLog) used(time.Time) float64 { return l.Total }

func (l *spendLog) gradual() bool { return true }

func (l *spendLog) proven() bool { return false }

// spend charges amount, or refunds it, to the slot that holds at.
func (l *spendLog) spend(at time.Time, amount float64) {
	slot := int64(l.Span / logSlots)
	begins := at.UnixNano() - at.UnixNano()%slot
	i := len(l.Entries)
	for i > 0 && l.Entries[i-1].Last.UnixNano() >= begins+slot {
		i--
	}
	switch {
	case i > 0 && l.Entries[i-1].Last.UnixNano() >= begins:
		e := &l.Entries[i-1]
		amount = max(amount, -e.Amount)
		e.Last, e.Amount = later(e.Last, at), e.Amount+amount
	case amount > 0:
		l.Entries = slices.Insert(l.Entries, i, logEntry{at, amount})
	default:
		return
	}
	l.Total += amount
}

func (l *spendLog) fallsTo(now time.Time, level float64) (wait time.Duration) {
	used := l.Total
	for _, e := range l.Entries {
		if used <= max(0, level)+1e-6 {
			break
		}
		used, wait = used-e.Amount, e.Last.Add(l.Span).Sub(now)
	}
	return wait
}

func (l *spendLog) leaves(now time.Time, level, rate float64) (wait time.Duration) {
	if rate == 0 {
		return 0
	}
	used := l.Total
	for _, e := range l.Entries {
		wait = max(wait, e.Last.Add(l.Span).Sub(now)-seconds((level-used)/rate))
		used -= e.Amount
	}
	return wait
}

func (l *spendLog) soonest(now time.Time, limit, ahead, entry float64) time.Duration {
	spans := math.Ceil((ahead+entry)/limit) - 1
	return l.fallsTo(now, limit-(ahead+entry-spans*limit)) + seconds(spans*l.Span.Seconds())
}

func (l *spendLog) raise(now time.Time, s sample) float64 {
	foreign := s.used() - l.Total
	l.spend(now, foreign)
	return foreign
}

func (l *spendLog) lower(_ time.Time, s sample) {
	most := s.used() + s.since
	for i := 0; i < len(l.Entries) && l.Total > most; i++ {
		back := min(l.Entries[i].Amount, l.Total-most)
		l.Entries[i].Amount -= back
		l.Total -= back
	}
}
