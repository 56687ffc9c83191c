package bench

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/sim"
)

var trafficDir = flag.String("traffic", filepath.Join(cmp.Or(os.Getenv("MISTRALRATE_RECORDINGS"), "../../shared/data"), "traffic"),
	"`directory` of the production traces")

func TestTraffic(t *testing.T) {
	loads, err := sim.Traffic(*trafficDir)
	if errors.Is(err, fs.ErrNotExist) {
		t.Skipf("no production traces: %v", err)
	}
	require.NoError(t, err)
	besideInformed(loads).run(t)
}

func TestAgents(t *testing.T) { besideInformed(sim.Agents()).run(t) }

func besideInformed(loads []sim.Load) table {
	return table{
		loads: loads, yardsticks: []contender{informed}, peers: peers,
		legend: waitLegend + "; quota 429s per 100 calls; calls lost",
		cell: func(s score) string {
			return fmt.Sprintf("%s; %.2f; %s", s.waitCell(), s.refusals, s.lostCell())
		},
		check: func(t *testing.T, _ sim.Load, scores []score) {
			got, yardstick := scores[0], scores[1]
			assert.Zero(t, got.lost, "calls lost")
			assert.LessOrEqual(t, got.refusals, 1.0, "429s per 100 calls")
			assert.LessOrEqual(t, got.waits.Mean(), 1.25*yardstick.waits.Mean()+0.25, "mean wait")
			assert.LessOrEqual(t, got.waits.Percentile(99), 1.5*yardstick.waits.Percentile(99)+2, "99th percentile wait")
		},
	}
}

func TestUrgent(t *testing.T) {
	table{
		loads: sim.Urgent(), peers: peers,
		legend: "mean / 95th percentile wait of the chats served, in seconds; " + backlogLegend,
		worst:  worstBacklog,
		cell: func(s score) string {
			return fmt.Sprintf("%.2f / %.2f; %s", s.waits.Mean(), s.waits.Percentile(95), backlogCell(s))
		},
		check: func(t *testing.T, l sim.Load, scores []score) {
			assert.Less(t, scores[0].waits.Percentile(95), 1.0, "95th percentile wait")
			assert.GreaterOrEqual(t, scores[0].used, l.Must.Used, "quota used")
			assert.Zero(t, scores[0].lost, "calls lost")
		},
	}.run(t)
}
