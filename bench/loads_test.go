package bench

import (
	"cmp"
	"errors"
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/sim"
)

var (
	workers    = flag.Int("workers", 0, "give TestQuota this many workers in every run, or a load's minimum")
	trafficDir = flag.String("traffic", filepath.Join(cmp.Or(os.Getenv("MISTRALRATE_RECORDINGS"), "../../shared/data"), "traffic"),
		"`directory` of the production traces")
)

func checkBacklog(t *testing.T, l sim.Load, scores []score) {
	assert.GreaterOrEqual(t, quotaUsed.of(scores[0]), l.Must.Used, quotaUsed.name)
	refusals.atMost(t, scores[0], l.Must.Refusals)
	callsLost.atMost(t, scores[0], 0)
}

func TestQuota(t *testing.T) {
	loads := sim.Loads()
	for i := range loads {
		loads[i].Workers = *workers
	}
	table{
		loads:   loads,
		peers:   steadyPeers,
		figures: []figure{quotaUsed, leastQuotaUsed, refusals, callsLost},
		check:   checkBacklog,
	}.run(t)
}

func TestShapes(t *testing.T) {
	table{
		loads:   sim.Shapes(),
		peers:   peers,
		figures: []figure{quotaUsed, leastQuotaUsed, refusals, callsLost, meanWait, wait99},
		check:   checkBacklog,
	}.run(t)
}

func TestSpells(t *testing.T) {
	table{
		loads:   sim.Spells(),
		peers:   peers,
		figures: []figure{callsLost, mostFaults, mostMinutes, meanWait, wait99},
		check: func(t *testing.T, l sim.Load, scores []score) {
			callsLost.atMost(t, scores[0], 0)
			allowed := sim.BatchTime + l.Spell.TakesAway() + 2*time.Minute
			mostMinutes.atMost(t, scores[0], allowed.Minutes())
			if l.Spell.Share == 1 {
				mostFaults.atMost(t, scores[0], 100)
			}
		},
	}.run(t)
}

func TestHidden(t *testing.T) {
	table{
		loads:   sim.Hidden(),
		peers:   peers,
		figures: []figure{minutes, mostMinutes, refusals, callsLost},
		check: func(t *testing.T, l sim.Load, scores []score) {
			callsLost.atMost(t, scores[0], 0)
			mostMinutes.atMost(t, scores[0], l.Must.Took.Minutes())
			refusals.atMost(t, scores[0], l.Must.Refusals)
		},
	}.run(t)
}

func TestOverload(t *testing.T) {
	table{
		loads:   sim.Overloads(),
		peers:   peers,
		figures: []figure{answersInTime, unread, meanWait, wait99},
		check: func(t *testing.T, l sim.Load, scores []score) {
			assert.GreaterOrEqual(t, answersInTime.of(scores[0]), l.Must.Used, answersInTime.name)
		},
	}.run(t)
}

func TestUrgent(t *testing.T) {
	table{
		loads:   sim.Urgent(),
		peers:   peers,
		figures: []figure{meanWait, wait95, quotaUsed, leastQuotaUsed, refusals, callsLost},
		check: func(t *testing.T, l sim.Load, scores []score) {
			assert.Less(t, wait95.of(scores[0]), 1.0, wait95.name)
			assert.GreaterOrEqual(t, quotaUsed.of(scores[0]), l.Must.Used, quotaUsed.name)
			callsLost.atMost(t, scores[0], 0)
		},
	}.run(t)
}

func TestTraffic(t *testing.T) { besideInformed(trafficLoads(t)).run(t) }

func TestAgents(t *testing.T) { besideInformed(sim.Agents()).run(t) }

// trafficLoads skips the test if the traces are missing.
func trafficLoads(t *testing.T) []sim.Load {
	t.Helper()
	loads, err := sim.Traffic(*trafficDir)
	if errors.Is(err, fs.ErrNotExist) {
		t.Skipf("no production traces: %v", err)
	}
	require.NoError(t, err)
	return loads
}

func besideInformed(loads []sim.Load) table {
	return table{
		loads:      loads,
		yardsticks: []contender{informed},
		peers:      peers,
		figures:    []figure{meanWait, wait99, refusals, callsLost},
		check: func(t *testing.T, _ sim.Load, scores []score) {
			got := scores[0]
			yardstick := scores[1]
			callsLost.atMost(t, got, 0)
			refusals.atMost(t, got, 1)
			meanWait.atMost(t, got, 1.25*meanWait.of(yardstick)+0.25)
			wait99.atMost(t, got, 1.5*wait99.of(yardstick)+2)
		},
	}
}
