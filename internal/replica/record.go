package replica

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/ledger"
)

// recordVersion is the format of the accounts. It changes only if a release
// that knows this one could no longer share a record with a later one.
const recordVersion = 1

const (
	// A replica's load counts for this long after it was last heard from.
	loadLife = 15 * time.Second
	// Silent replicas are remembered, up to a number, so that spend is added once.
	replicaLife = ledger.Day
	maxSilent   = 64
)

// A record is a quota, or the budget, as the store holds it. docs/design-store.md describes it.
type record struct {
	Version int `json:"version"`
	Ledger  struct {
		Month ledger.Month `json:"month"`
		ledger.Ceilings
		Breaker breaker.Breaker `json:"pause,omitzero"`
		firstRelease
	} `json:"ledger"`
	Limits      []ledger.Limit   `json:"limits,omitempty"`
	Replicas    map[string]entry `json:"replicas"`
	Passes      passes           `json:"passes,omitzero"`
	OtherMonths []ledger.Month   `json:"other_months,omitempty"` // the one that was left last comes first
	ClockOffset time.Duration    `json:"clock_offset,omitempty"` // the record's times less the store's

	// Epoch is new each time that the record is created. Restored is the part of
	// the month that replicas have put back since, after the store had lost it.
	Epoch    string       `json:"epoch"`
	Created  time.Time    `json:"created,omitzero"`
	Restored ledger.Month `json:"restored,omitzero"`

	Predictor struct {
		Version int             `json:"version"`
		State   json.RawMessage `json:"state"`
	} `json:"predictor,omitzero"`
}

// An entry is one replica's part in a record. It is written whole each time,
// so a write that is lost or repeated does no harm.
type entry struct {
	Seen  time.Time    `json:"seen"`
	Load  ledger.Load  `json:"load,omitzero"`
	Spent ledger.Month `json:"spent,omitzero"` // its part of the month
	place
}

func decodeRecord(data []byte) (*record, error) {
	r := &record{}
	err := json.Unmarshal(data, r)
	if r.Version != recordVersion && r.Version != 0 {
		return nil, fmt.Errorf("the value has format version %d and is left alone: this release knows only %d", r.Version, recordVersion)
	}
	if err == nil && r.Limits == nil {
		r.Limits, err = r.Ledger.limits()
	}
	if err != nil || r.Version == 0 {
		return nil, fmt.Errorf("the value is not a record of format version %d, and is left alone", recordVersion)
	}
	if r.Replicas == nil {
		r.Replicas = map[string]entry{}
	}
	return r, nil
}

// predictor returns the stored one, if this release can use it.
func (r *record) predictor() (p ledger.Predictor, ok bool) {
	ok = r.Predictor.Version == ledger.PredictorVersion && json.Unmarshal(r.Predictor.State, &p) == nil && p.Sound()
	return p, ok
}

// setLedger stores all of l but its load, which is kept by replica so that it can expire.
func (r *record) setLedger(now time.Time, l *ledger.Ledger) (err error) {
	r.Ledger.retire(now, r.Predictor.Version == 0)
	r.Ledger.Ceilings, r.Ledger.Breaker, r.Limits = l.Ceilings, l.Breaker, l.Predictor.Limits(now)
	r.Predictor.Version = ledger.PredictorVersion
	r.Predictor.State, err = json.Marshal(l.Predictor)
	return err
}

func (r *record) lastWritten() (latest time.Time) {
	for _, e := range r.Replicas {
		if e.Seen.After(latest) {
			latest = e.Seen
		}
	}
	return latest
}

// loadOfOthers sums what the live replicas other than id hold.
func (r *record) loadOfOthers(now time.Time, id string) (load ledger.Load) {
	for other, e := range r.Replicas {
		if other != id && now.Sub(e.Seen) < loadLife {
			load = load.Plus(e.Load)
		}
	}
	return load
}

// forgetSilent drops entries, the oldest first. Their spend stays in the month.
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
