package quota

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"
)

// recordVersion is the stored format that this code reads and writes.
const recordVersion = 1

const (
	// A replica's load counts for this long after it was last heard from.
	loadLife = 15 * time.Second
	// And its place in line for this long.
	turnLife = 1500 * time.Millisecond
	// Silent replicas are remembered, up to a number, so that spend is added once.
	replicaLife = Day
	maxSilent   = 64
)

// A record is a quota as the store holds it.
type record struct {
	Version  int                `json:"version"`
	Ledger   Ledger             `json:"ledger"`
	Replicas map[string]replica `json:"replicas"`

	// Epoch changes when the store is found to have lost data. Restored is the
	// part of the ledger's month that replicas have put back since.
	Epoch    string     `json:"epoch"`
	Restored monthSpend `json:"restored,omitzero"`
}

// A replica is one process's part in a record. It is written whole each time,
// so a write that is lost or repeated does no harm.
type replica struct {
	Seen    time.Time  `json:"seen"`
	Load    Load       `json:"load,omitzero"`
	Waiting time.Time  `json:"waiting,omitzero"` // since when its next call has waited
	Spent   monthSpend `json:"spent,omitzero"`   // its part of the ledger's month
}

func decodeRecord(data []byte) (*record, error) {
	r := &record{}
	err := json.Unmarshal(data, r)
	if r.Version != recordVersion && r.Version != 0 {
		return nil, fmt.Errorf("the value has format version %d and is left alone: this release knows only %d", r.Version, recordVersion)
	}
	if err != nil || r.Version == 0 || slices.ContainsFunc(r.Ledger.Meters, damaged) {
		return nil, fmt.Errorf("the value is not a record of format version %d, and is left alone", recordVersion)
	}
	if r.Replicas == nil {
		r.Replicas = map[string]replica{}
	}
	return r, nil
}

func damaged(m *meter) bool {
	if m == nil || m.Pace.IsZero() {
		return true
	}
	c := &m.Counter
	return min(c.Calendar.Length, c.Anchored.Length, c.Restarted.Length, c.Rolling.Span) < time.Second || c.Best < 0 || c.Best >= len(c.Misses)
}

// lifetime keeps a month's spend until the month is over.
func (r *record) lifetime(now time.Time, atLeast time.Duration) time.Duration {
	if r.Ledger.Month.Tokens > 0 {
		return max(atLeast, r.Ledger.Month.End.Sub(now)+Day)
	}
	return atLeast
}

// restore puts back what the store has lost of known, the total that it showed in epoch.
// Replicas remember different totals of the same calls, so only the largest counts.
func (r *record) restore(now time.Time, epoch string, known monthSpend) {
	month := &r.Ledger.Month
	r.Restored.advance(now)
	switch {
	case epoch != "" && epoch != r.Epoch && r.Epoch != "":
	case r.Epoch == "" || month.Tokens < known.Tokens:
		r.Epoch, r.Restored = newID(), *month
	default:
		return
	}
	missing := max(0, known.Tokens-r.Restored.Tokens)
	month.Tokens += missing
	r.Restored.Tokens += missing
}

func newID() string { return rand.Text()[:12] }

// rejoin takes in what a replica did alone, since the time when it last synced.
func (r *record) rejoin(now, since time.Time, alone Ledger) {
	minute, month := r.Ledger.Minute, r.Ledger.Month
	minute.Span = max(minute.Span, alone.Minute.Span)
	for _, e := range alone.Minute.Entries {
		if e.Last.After(since) {
			minute.spend(e.Last, e.Amount)
		}
	}
	minute.advance(now)
	if alone.Guess.Last.After(r.Ledger.Guess.Last) { // it has heard from the server last
		r.Ledger = alone
	}
	r.Ledger.Minute, r.Ledger.Month = minute, month
}

// loadOfOthers sums what the live replicas other than id hold.
func (r *record) loadOfOthers(now time.Time, id string) (load Load) {
	for other, rep := range r.Replicas {
		if other != id && now.Sub(rep.Seen) < loadLife {
			load = load.plus(rep.Load, +1)
		}
	}
	return load
}

// owesTurn reports whether id, whose next call has waited for held, should
// let another replica go first. Strict order would cost a poll for every call,
// so only a replica that has waited much longer is owed its turn.
func (r *record) owesTurn(now time.Time, id string, held time.Duration) bool {
	for other, rep := range r.Replicas {
		if other != id && !rep.Waiting.IsZero() && now.Sub(rep.Seen) < turnLife && now.Sub(rep.Waiting) > 2*held+250*time.Millisecond {
			return true
		}
	}
	return false
}

func (r *record) forgetSilent(now time.Time) {
	silent := slices.DeleteFunc(slices.Collect(maps.Keys(r.Replicas)), func(id string) bool {
		return now.Sub(r.Replicas[id].Seen) < loadLife
	})
	slices.SortFunc(silent, func(a, b string) int { return r.Replicas[b].Seen.Compare(r.Replicas[a].Seen) })
	for i, id := range silent {
		if i >= maxSilent || now.Sub(r.Replicas[id].Seen) > replicaLife {
			delete(r.Replicas, id)
		}
	}
}
