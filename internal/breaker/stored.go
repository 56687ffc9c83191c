package breaker

import (
	"encoding/json"
	"time"
)

// This file lets a breaker share a store with earlier releases, which could pause retries alone.

// UnmarshalJSON reads a pause of retries as a pause of every attempt.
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
