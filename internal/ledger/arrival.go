package ledger

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// Mistral counts a call's tokens when the call ends, and so does a meter. Yet a reading can include
// calls that are still in flight: some hosts count a prompt when it arrives, and any answer can overtake
// another. Those tokens are left out of the reading, or they would be counted again when their calls end.

const (
	// arrivalShare is how much of the calls in flight readings must include for us to conclude that the server
	// counts on arrival. Less mistakes a slow network for that; more misses it when completions are long.
	arrivalShare = 0.1
	// arrivalReadings is about how many readings that share is averaged over. With
	// fewer, a run of readings that show little sends a burst into 429s.
	arrivalReadings = 64
)

// An arrival learns whether the server counts tokens when a call arrives.
type arrival struct {
	Stated bool        `json:"stated,omitempty"` // the format of the headers says so
	Sum    earlyTokens `json:"sum"`              // a moving sum over the readings before Last
	Last   earlyTokens `json:"last"`
	LastAt time.Time   `json:"last_at"`
}

// earlyTokens is how much of the calls in flight a reading included.
type earlyTokens struct {
	Counted  float64 `json:"counted"`
	InFlight float64 `json:"in_flight"`
}

// countedEarly is how far s exceeds the predicted count, as far as the calls in flight can explain that.
func (s sample) countedEarly(predicted float64) float64 {
	if s.Limited {
		return 0 // The retry must wait for the whole count to fall, whoever's it is.
	}
	return clamp(s.Used()-predicted, 0, s.inFlight)
}

// note learns from s. A reading that another follows at once is no evidence, since it may have overtaken that one.
func (a *arrival) note(now time.Time, s sample) {
	if a.Last.InFlight > 0 && now.Sub(a.LastAt) >= tally.Blind {
		a.Sum.Counted += a.Last.Counted - a.Sum.Counted/arrivalReadings
		a.Sum.InFlight += a.Last.InFlight - a.Sum.InFlight/arrivalReadings
	}
	a.Stated = s.onArrival
	a.LastAt = now
	a.Last = earlyTokens{}
	if !s.Limited { // Beside a 429, the other calls may have been refused too.
		a.Last = earlyTokens{Counted: s.Early, InFlight: s.inFlight}
	}
}

// mayCountOnArrival reports whether the calls in flight may have taken their tokens already. The hosts that use token buckets do that.
func (m *meter) mayCountOnArrival() bool {
	seen := m.Arrival.Sum.Counted > arrivalShare*m.Arrival.Sum.InFlight
	return seen || m.Arrival.Stated || m.Counter.IsBucket()
}
