package replica

import (
	"maps"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A sighting is a record's spend as a replica last saw it. A store can lose
// data, or come back from an older copy, and sightings put that right.
type sighting struct {
	at       time.Time // zero if only the month is known
	epoch    string
	month    ledger.Month
	pausedAt time.Time
	entries  map[string]entry // never changed
}

func (r *record) sighting(now time.Time) sighting {
	return sighting{now, r.Epoch, r.Ledger.Month, r.Ledger.Breaker.Began, maps.Clone(r.Replicas)}
}

// restore puts back what r has lost of s: the month is at least the one seen, plus what has been spent since.
func (r *record) restore(now, today time.Time, s sighting) {
	month := &r.Ledger.Month
	s.month.Advance(today)
	if !r.hasLost(now, today, s) {
		return
	}
	total := s.month.Tokens + r.spentSince(today, s)
	for id, then := range s.entries {
		if tokensOf(then.Spent, today) > tokensOf(r.Replicas[id].Spent, today) {
			r.Replicas[id] = then
		}
	}
	missing := max(0, total-month.Tokens)
	month.Tokens += missing
	r.Restored.Add(today, missing)
}

// spentSince is all the new spend of a record that was created after s. In one that
// has been rolled back it is what each entry has gained, as a replica's spend only grows.
func (r *record) spentSince(today time.Time, s sighting) (tokens int64) {
	if r.Epoch != s.epoch && !s.at.IsZero() && !r.Created.Before(s.at) {
		return r.Ledger.Month.Tokens - tokensOf(r.Restored, today)
	}
	for id, e := range r.Replicas {
		// An older entry that s lacks had been forgotten, and is in its month.
		if then, known := s.entries[id]; known || !s.at.IsZero() && !e.Seen.Before(s.at) {
			tokens += max(0, tokensOf(e.Spent, today)-tokensOf(then.Spent, today))
		}
	}
	return tokens
}

func (r *record) hasLost(now, today time.Time, s sighting) bool {
	if r.Ledger.Month.Tokens < s.month.Tokens || s.epoch != "" && s.epoch != r.Epoch {
		return true
	}
	for id, then := range s.entries {
		if e, kept := r.Replicas[id]; tokensOf(e.Spent, today) < tokensOf(then.Spent, today) && (kept || !r.mayHaveForgotten(now, then)) {
			return true
		}
	}
	return false
}

// mayHaveForgotten reports whether forgetSilent explains that e is gone.
func (r *record) mayHaveForgotten(now time.Time, e entry) bool {
	for _, kept := range r.Replicas {
		if kept.Seen.Before(e.Seen) {
			return false
		}
	}
	return now.Sub(e.Seen) > replicaLife || len(r.Replicas) >= maxSilent
}
