package replica

import (
	"maps"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A snapshot is a record's spend as this replica last read it. A store can lose
// data, or be rolled back to an older copy, and snapshots put that right.
type snapshot struct {
	at       time.Time // zero if the record has never been read, so that only the month is known
	epoch    string
	month    ledger.Month
	pausedAt time.Time
	entries  map[string]entry // never changed
}

func (r *record) snapshot(now time.Time) snapshot {
	return snapshot{
		at:       now,
		epoch:    r.Epoch,
		month:    r.Ledger.Month,
		pausedAt: r.Ledger.Breaker.Began,
		entries:  maps.Clone(r.Replicas),
	}
}

// precedes reports whether s is known to have been read by t.
func (s snapshot) precedes(t time.Time) bool { return !s.at.IsZero() && !t.Before(s.at) }

// restore puts back what r has lost of s. The month becomes at least the one in s, plus what has been spent since.
func (r *record) restore(now, today time.Time, s snapshot) {
	s.month.Advance(today)
	if !r.hasLostSpend(now, today, s) {
		return
	}
	total := s.month.Tokens + r.spentSince(today, s)
	for id, earlier := range s.entries {
		if r.entryHasLostSpend(today, id, earlier) {
			r.Replicas[id] = earlier
		}
	}
	missing := max(0, total-r.Ledger.Month.Tokens)
	r.Ledger.Month.Tokens += missing
	r.Restored.Add(today, missing)
}

// spentSince returns the spend in r that is not in s.
func (r *record) spentSince(today time.Time, s snapshot) (tokens int64) {
	recreated := r.Epoch != s.epoch && s.precedes(r.Created)
	if recreated {
		return r.Ledger.Month.Tokens - tokensOf(r.Restored, today)
	}
	// The record has been rolled back. A replica's spend only grows, so what an entry has gained is new.
	for id, current := range r.Replicas {
		earlier, known := s.entries[id]
		if !known && !s.precedes(current.Seen) {
			continue // The entry had been dropped before s, whose month includes it.
		}
		tokens += max(0, tokensOf(current.Spent, today)-tokensOf(earlier.Spent, today))
	}
	return tokens
}

func (r *record) hasLostSpend(now, today time.Time, s snapshot) bool {
	newEpoch := s.epoch != "" && s.epoch != r.Epoch
	if newEpoch || r.Ledger.Month.Tokens < s.month.Tokens {
		return true
	}
	for id, earlier := range s.entries {
		if !r.entryHasLostSpend(today, id, earlier) {
			continue
		}
		_, present := r.Replicas[id]
		if present || !r.mayHaveDropped(now, earlier) {
			return true
		}
	}
	return false
}

// entryHasLostSpend reports whether the entry of id holds less than it did earlier. One that is gone holds nothing.
func (r *record) entryHasLostSpend(today time.Time, id string, earlier entry) bool {
	return tokensOf(r.Replicas[id].Spent, today) < tokensOf(earlier.Spent, today)
}

// mayHaveDropped reports whether dropSilent explains that e is gone.
func (r *record) mayHaveDropped(now time.Time, e entry) bool {
	for _, kept := range r.Replicas {
		if kept.Seen.Before(e.Seen) {
			return false // The older entry would have gone first.
		}
	}
	return now.Sub(e.Seen) > entryTTL || len(r.Replicas) >= maxSilent
}
