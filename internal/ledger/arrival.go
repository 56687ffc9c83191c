package ledger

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
	Stated   bool    `json:"stated,omitempty"` // the format of the headers says so
	Early    float64 `json:"early"`            // a moving sum of the tokens that readings counted early
	InFlight float64 `json:"in_flight"`        // a moving sum of the tokens that were in flight at those readings
}

// countedEarly is how far s exceeds the predicted count, as far as the calls in flight can explain that.
func (s sample) countedEarly(predicted float64) float64 {
	if s.Limited {
		return 0 // The retry must wait for the whole count to fall, whoever's it is.
	}
	return clamp(s.Used()-predicted, 0, s.inFlight)
}

func (a *arrival) note(s sample) {
	a.Stated = s.onArrival
	if s.inFlight == 0 || s.Limited { // Beside a 429, the other calls may have been refused too.
		return
	}
	a.Early += s.Early - a.Early/arrivalReadings
	a.InFlight += s.inFlight - a.InFlight/arrivalReadings
}

// mayCountOnArrival reports whether the calls in flight may have taken their tokens already. The hosts that use token buckets do that.
func (m *meter) mayCountOnArrival() bool {
	seen := m.Arrival.Early > arrivalShare*m.Arrival.InFlight
	return seen || m.Arrival.Stated || m.Counter.IsBucket()
}
