package sim

import (
	"math"
	"slices"
	"time"
)

// A Result is what a run measured.
type Result struct {
	Used     float64 // percent of the binding limit
	Refusals float64 // quota 429s for every 100 calls served
	Served   int     // calls that ended with a 200
	Lost     int     // calls that ended without one
	Faults   int     // attempts that met a failing server
	Unread   int     // calls that the server finished for a caller who had left
	Took     time.Duration
	Waits    Waits
	Samples  []Sample // of a backlog, one for each Step
}

// A Sample holds running totals.
type Sample struct{ Served, Refused int }

// Waits run from each call that was served until the server took it on.
type Waits []time.Duration

// Mean is in seconds.
func (w Waits) Mean() float64 {
	var sum float64
	for _, wait := range w {
		sum += wait.Seconds()
	}
	return sum / float64(len(w))
}

// Percentile is the wait, in seconds, that p percent do not exceed.
func (w Waits) Percentile(p float64) float64 {
	if len(w) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(w))
	rank := int(math.Ceil(p / 100 * float64(len(w))))
	return sorted[rank-1].Seconds()
}
