package replica

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

func TestWhichReplicaGoesFirst(t *testing.T) {
	now := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	ago := func(seconds float64) time.Time { return now.Add(-time.Duration(seconds * float64(time.Second))) }
	waits := func(priority int, seconds float64) entry {
		return entry{Seen: now, place: place{Waiting: ago(seconds), Priority: priority}}
	}
	// Our own attempt is of normal priority, and has waited for a second.
	for name, c := range map[string]struct {
		other    entry
		passes   ledger.Passes
		yielding time.Time
		lastSent time.Time
		want     bool
	}{
		"a more urgent one":                  {other: waits(1, 0), want: true},
		"not a less urgent one":              {other: waits(-1, 60)},
		"unless it is overdue":               {other: waits(-1, 0), passes: ledger.Passes{2: ledger.MaxPasses}, want: true},
		"not if we are":                      {other: waits(1, 0), passes: ledger.Passes{1: ledger.MaxPasses}},
		"an equal that has waited far more":  {other: waits(0, 3), want: true},
		"not one that has waited a bit more": {other: waits(0, 2)},
		"not one that has gone silent":       {other: entry{Seen: ago(2), place: waits(1, 2).place}},
		"not one that sends nothing":         {other: waits(1, 60), yielding: ago(5), lastSent: ago(6)},
		"but one that does":                  {other: waits(1, 60), yielding: ago(5), lastSent: ago(4), want: true},
	} {
		r := &record{Passes: c.passes, Replicas: map[string]entry{"other": c.other, "own": {place: place{Yielding: c.yielding}}}}
		assert.Equal(t, c.want, r.turns(now, "own", c.lastSent).mustYield(ledger.Attempt{Lane: normalLane}, time.Second), name)
	}
}

func TestAReplicaThatYieldsToAPriorityClaimsNoWait(t *testing.T) {
	now := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	r := &record{Replicas: map[string]entry{"other": {Seen: now, place: place{Waiting: now}}}}
	turns := r.turns(now, "own", time.Time{})
	low := ledger.Attempt{Lane: normalLane + 1, AtHead: time.Minute}

	assert.True(t, turns.mustYield(low, low.AtHead))
	assert.Equal(t, place{Waiting: now, Priority: -1, Yielding: now}, turns.placeOf(low))
}
