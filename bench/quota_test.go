package bench

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/sim"
)

var (
	withPeers = flag.Bool("peers", false, "run the peers too")
	seeds     = flag.Uint64("seeds", 6, "runs of each load; every three cover 8, 400 and 50 workers")
	chartPath = flag.String("chart", "", "`file` to draw the chart in")
)

// The chart shows today's law for requests, under 50 workers.
const chartLoad, chartSeed = "calendar fixed, requests", 2

// A score sums up one contender's runs of one load.
type score struct {
	used, refusals          float64 // means
	leastUsed, mostRefusals float64
	lost                    int
}

func measure(t *testing.T, l sim.Load, c contender) score {
	t.Helper()
	s := score{leastUsed: 1e9}
	for seed := range *seeds {
		r := sim.Run(t, l, c.client, seed)
		s.used, s.refusals = s.used+r.Used/float64(*seeds), s.refusals+r.Refusals/float64(*seeds)
		s.leastUsed, s.mostRefusals, s.lost = min(s.leastUsed, r.Used), max(s.mostRefusals, r.Refusals), s.lost+r.Lost
	}
	return s
}

// TestQuota prints a table in Markdown, and holds our mean to each load's target.
func TestQuota(t *testing.T) {
	running := contenders[:1]
	if *withPeers {
		running = contenders
	}
	loads := sim.Loads()
	rows := make([]string, len(loads))
	t.Run("loads", func(t *testing.T) {
		for i, l := range loads {
			t.Run(l.Name, func(t *testing.T) {
				t.Parallel()
				rows[i] = "| " + l.Name
				for j, c := range running {
					s := measure(t, l, c)
					rows[i] += fmt.Sprintf(" | %.1f / %.2f / %d", s.used, s.refusals, s.lost)
					if j == 0 {
						rows[i] += fmt.Sprintf(" | %.1f / %.2f", s.leastUsed, s.mostRefusals)
						assert.GreaterOrEqual(t, s.used, l.Must.Used)
						assert.LessOrEqual(t, s.refusals, l.Must.Refusals)
						assert.Zero(t, s.lost)
					}
				}
			})
		}
	})

	names := []string{"Load", "mistralrate", "its worst run"}
	for _, c := range running[1:] {
		names = append(names, c.name)
	}
	fmt.Printf("%% of quota used / quota 429s per 100 calls / calls lost, over %d seeds of simulation\n\n", *seeds)
	fmt.Printf("| %s |\n%s|\n%s |\n", strings.Join(names, " | "), strings.Repeat("|---", len(names)), strings.Join(rows, " |\n"))

	if *chartPath != "" {
		require.Equal(t, chartLoad, loads[0].Name)
		var all []series
		for _, c := range running {
			all = append(all, series{c.name, sim.Run(t, loads[0], c.client, chartSeed)})
		}
		require.NoError(t, os.WriteFile(*chartPath, []byte(drawChart(all)), 0o644))
	}
}
