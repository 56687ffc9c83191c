package bench

import (
	"flag"
	"fmt"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/sim"
)

var (
	workers   = flag.Int("workers", 0, "give TestQuota this many workers in every run, or a load's minimum")
	chartPath = flag.String("chart", "", "`file` to draw the chart in")
)

// The chart shows today's law for requests, under 50 workers.
const chartLoad, chartSeed = "calendar fixed, requests", 2

const backlogLegend = "% of quota used / quota 429s per 100 calls / calls lost"

func backlogCell(s score) string { return fmt.Sprintf("%.1f / %.2f / %d", s.used, s.refusals, s.lost) }

func worstBacklog(s score) string { return fmt.Sprintf("%.1f / %.2f", s.leastUsed, s.mostRefusals) }

func checkBacklog(t *testing.T, l sim.Load, scores []score) {
	assert.GreaterOrEqual(t, scores[0].used, l.Must.Used, "quota used")
	assert.LessOrEqual(t, scores[0].refusals, l.Must.Refusals, "429s per 100 calls")
	assert.Zero(t, scores[0].lost, "calls lost")
}

func TestQuota(t *testing.T) {
	tb := table{loads: sim.Loads(), peers: steadyPeers, legend: backlogLegend, cell: backlogCell, worst: worstBacklog, check: checkBacklog}
	charted := tb.loads[0]
	for i := range tb.loads {
		tb.loads[i].Workers = *workers
	}
	tb.run(t)

	if *chartPath != "" {
		require.Equal(t, chartLoad, charted.Name)
		var all []series
		for _, c := range tb.contenders() {
			all = append(all, series{c.name, sim.Run(t, charted, c.client, chartSeed)})
		}
		require.NoError(t, os.WriteFile(*chartPath, []byte(drawChart(all)), 0o644))
	}
}

func TestShapes(t *testing.T) {
	table{
		loads: sim.Shapes(), peers: peers, legend: backlogLegend + "; " + waitLegend, worst: worstBacklog, check: checkBacklog,
		cell: func(s score) string { return backlogCell(s) + "; " + s.waitCell() },
	}.run(t)
}
