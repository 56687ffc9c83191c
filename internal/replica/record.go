package replica

import (
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/ledger"
)

// recordVersion is the format of the accounts. It changes only if a release
// that knows this one could no longer share a record with a later one.
const recordVersion = 1

const (
	// loadTTL is how long a replica's load counts after it was last heard from. It is then silent.
	loadTTL = 15 * time.Second
	// The entries of up to maxSilent silent replicas are kept for entryTTL, so that their spend is added only once.
	entryTTL  = ledger.Day
	maxSilent = 64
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
	Passes      ledger.Passes    `json:"passes,omitzero"`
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

func newRecord() *record {
	return &record{Version: recordVersion, Replicas: map[string]entry{}, Epoch: newID()}
}

var errNotARecord = fmt.Errorf("the value is not a record of format version %d, and is left alone", recordVersion)

func decodeRecord(data []byte) (*record, error) {
	r := &record{}
	err := json.Unmarshal(data, r)
	// The version comes first, since a later format may well fail to decode.
	if r.Version != recordVersion && r.Version != 0 {
		return nil, fmt.Errorf("the value has format version %d and is left alone: this release knows only %d", r.Version, recordVersion)
	}
	if err != nil || r.Version == 0 {
		return nil, errNotARecord
	}
	if r.Limits == nil {
		r.Limits, err = r.Ledger.limits()
		if err != nil {
			return nil, errNotARecord
		}
	}
	if r.Replicas == nil {
		r.Replicas = map[string]entry{}
	}
	return r, nil
}

// readLedger returns the stored ledger with no load, and reports whether this release can use its predictor.
func (r *record) readLedger() (l ledger.Ledger, hasPredictor bool) {
	l = ledger.Ledger{Ceilings: r.Ledger.Ceilings, Breaker: r.Ledger.Breaker}
	if r.Predictor.Version != ledger.PredictorVersion {
		return l, false
	}
	err := json.Unmarshal(r.Predictor.State, &l.Predictor)
	return l, err == nil && l.Predictor.Sound()
}

// setLedger stores all of l but its load, which is kept by replica so that it can expire.
func (r *record) setLedger(now time.Time, l *ledger.Ledger) (err error) {
	// The first release drops every field that it does not know, which is how its writes show.
	firstReleaseWroteLast := r.Predictor.Version == 0
	r.Ledger.expire(now, firstReleaseWroteLast)

	r.Ledger.Ceilings = l.Ceilings
	r.Ledger.Breaker = l.Breaker
	r.Limits = l.Predictor.Limits(now)
	r.Predictor.Version = ledger.PredictorVersion
	r.Predictor.State, err = json.Marshal(l.Predictor)
	return err
}

// encodeLedger returns a record that holds only l. Unlike a copy of l, it shares no memory with it.
func encodeLedger(now time.Time, l *ledger.Ledger) ([]byte, error) {
	r := &record{Version: recordVersion}
	if err := r.setLedger(now, l); err != nil {
		return nil, err
	}
	return json.Marshal(r)
}

func (e entry) silent(now time.Time) bool { return now.Sub(e.Seen) >= loadTTL }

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
		if other != id && !e.silent(now) {
			load = load.Plus(e.Load)
		}
	}
	return load
}

// dropSilent drops the entries of silent replicas that are too old or too many. Their spend stays in the month.
func (r *record) dropSilent(now time.Time) {
	var silent []string
	for id, e := range r.Replicas {
		if e.silent(now) {
			silent = append(silent, id)
		}
	}
	newestFirst := func(a, b string) int { return r.Replicas[b].Seen.Compare(r.Replicas[a].Seen) }
	slices.SortFunc(silent, newestFirst)
	for i, id := range silent {
		if i >= maxSilent || now.Sub(r.Replicas[id].Seen) > entryTTL {
			delete(r.Replicas, id)
		}
	}
}
