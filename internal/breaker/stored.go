package breaker

import (
	"encoding/json"
	"time"
)

// This file lets a breaker share a store with earlier releases.

// earlierAverages are what release 917d313 counts attempts by. They are kept
// as they are read, so that its replicas still have them in a rolling upgrade.
type earlierAverages struct {
	Retries float64 `json:"retries,omitempty"`
	Suspect float64 `json:"suspect,omitempty"`
	Calls   float64 `json:"calls,omitempty"`
	Failed  float64 `json:"failed,omitempty"`
}

// UnmarshalJSON reads a pause of retries alone, which release 998f5a3 could store, as a pause of every attempt.
func (b *Breaker) UnmarshalJSON(data []byte) error {
	type fields Breaker
	stored := struct {
		*fields
		ResendsUntil time.Time `json:"resends_until"`
	}{fields: (*fields)(b)}
	err := json.Unmarshal(data, &stored)
	b.Until = later(b.Until, stored.ResendsUntil)
	return err
}

// MarshalJSON adds the count by which earlier releases decide to pause first attempts too.
func (r Run) MarshalJSON() ([]byte, error) {
	type fields Run
	return json.Marshal(struct {
		fields
		Firsts int `json:"firsts"`
	}{fields(r), r.Failures})
}
