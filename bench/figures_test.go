package bench

import (
	"flag"
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/sim"
)

var chartPath = flag.String("figures", "", "have TestFigures print the tables of docs/benchmarks.md, and draw its chart in this `file`")

const (
	// untunedSeed starts the situations of the manual. No rule is tuned on those, so do not work from them.
	untunedSeed = 500_001
	// figureSeeds is the fewest runs that cover each size of pool and each law of a load.
	figureSeeds = 6
)

// TestFigures prints the tables of docs/benchmarks.md, in that page's order.
func TestFigures(t *testing.T) {
	if *chartPath == "" {
		t.Skip("`make figures` runs it")
	}
	t.Run("simulated", func(t *testing.T) {
		collectLessOften(t)
		t.Run("search", printSearch)
		t.Run("loads", func(t *testing.T) { printComparisons(t, "Load", namedLoads(t)) })
		t.Run("traffic", func(t *testing.T) { printComparisons(t, "Trace", traces(t)) })
		t.Run("chart", func(t *testing.T) { writeChart(t, *chartPath) })
	})
	t.Run("cost", printCost)
	t.Run("redis", printRedis)
}

func printSearch(t *testing.T) {
	ordinary := apis[0].search(t, untunedSeed, searchSize())
	fmt.Print(ordinary.clientTable(fmt.Sprint("Ordinary API, from seed ", untunedSeed)))
	wild := apis[1].search(t, untunedSeed, searchSize())
	fmt.Print(wild.clientTable(fmt.Sprint("Wild API, from seed ", untunedSeed)))

	var rows [][]string
	underWild := wild.overview()
	for i, figure := range ordinary.overview() {
		rows = append(rows, []string{figure.name, figure.value, underWild[i].value})
	}
	fmt.Print(markdown(1, []string{"mistralrate", "Ordinary API", "Wild API"}, rows))
}

// A comparison shows some figures of one load, for ours and the peers.
type comparison struct {
	title   string
	load    sim.Load
	figures []figure
}

func namedLoads(t *testing.T) []comparison {
	t.Helper()
	all := slices.Concat(sim.Loads(), sim.Spells(), sim.Hidden(), sim.Overloads(), sim.Urgent(), sim.Agents())
	compare := func(title, name string, figures ...figure) comparison {
		load := named(t, all, name)
		load.Workers = 50 // Only the steady backlogs heed this.
		return comparison{title: title, load: load, figures: figures}
	}
	return []comparison{
		compare("Backlog on requests", "calendar fixed, requests", quotaUsed, refusals, callsLost),
		compare("Backlog on tokens", "calendar weighted, tokens", quotaUsed, refusals, callsLost),
		compare("Outage", "503 for 3 min, 16 workers", callsLost, minutes),
		compare("Hidden limit in flight", "6 in flight, 360 calls of 20 s", callsLost, minutes, refusals),
		compare("Overload", "200%, with deadlines", answersInTime, meanWait),
		compare("Urgent calls", "100 requests a minute", wait95),
		compare("Coding agents", "six, cached, 400,000", meanWait),
	}
}

func traces(t *testing.T) []comparison {
	t.Helper()
	all := trafficLoads(t)
	figures := []figure{callsLost, meanWait, wait99}
	return []comparison{
		{title: "Chat, on tokens", load: named(t, all, "chat, a fifth, tokens, 80%"), figures: figures},
		{title: "Code, on requests", load: named(t, all, "code, a fifth, requests, 80%"), figures: figures},
	}
}

func named(t *testing.T, loads []sim.Load, name string) sim.Load {
	t.Helper()
	i := slices.IndexFunc(loads, func(l sim.Load) bool { return l.Name == name })
	require.GreaterOrEqual(t, i, 0, "there is no load %q", name)
	return loads[i]
}

func printComparisons(t *testing.T, heading string, comparisons []comparison) {
	t.Helper()
	contenders := append([]contender{ours}, peers...)
	rows := make([][][]string, len(comparisons))
	t.Run("all", func(t *testing.T) {
		for i, c := range comparisons {
			t.Run(c.title, func(t *testing.T) {
				t.Parallel()
				rows[i] = c.rows(t, contenders)
			})
		}
	})
	header := []string{heading, "Figure"}
	for _, c := range contenders {
		header = append(header, c.name)
	}
	fmt.Print(markdown(2, header, slices.Concat(rows...)))
}

func (c comparison) rows(t *testing.T, contenders []contender) (rows [][]string) {
	t.Helper()
	for _, f := range c.figures {
		rows = append(rows, []string{"", f.name})
	}
	rows[0][0] = c.title
	for _, contender := range contenders {
		s := measure(t, c.load, contender, figureSeeds)
		for i, f := range c.figures {
			rows[i] = append(rows[i], f.cell(s))
		}
	}
	return rows
}

func printCost(t *testing.T) {
	all := map[string]http.RoundTripper{}
	for _, s := range stacks(answering(completion)) {
		all[s.name] = s.transport
	}
	var rows [][]string
	for _, c := range []struct {
		title, suffix string
		size          int
	}{
		{title: "2 kB", size: 2_000},
		{title: "2 kB, traced", suffix: "-traced", size: 2_000},
		{title: "1 MB", size: 1_000_000},
	} {
		body := chatOf("m", c.size)
		bare := microsPerCall(t, all["bare"], body)
		ours := microsPerCall(t, all["mistralrate"+c.suffix], body) - bare
		theirs := microsPerCall(t, all["peers"+c.suffix], body) - bare
		rows = append(rows, []string{c.title, fmt.Sprintf("%.0f µs", ours), fmt.Sprintf("%.0f µs", theirs), fmt.Sprintf("%.1f", ours/theirs)})
	}
	fmt.Print(markdown(1, []string{"Request", "mistralrate", "The three libraries", "Ratio"}, rows))
}

// microsPerCall is the median of five runs of a fifth of a second.
func microsPerCall(t *testing.T, transport http.RoundTripper, body []byte) float64 {
	t.Helper()
	runs := make([]float64, 5)
	for i := range runs {
		start := time.Now()
		calls := 0
		for time.Since(start) < time.Second/5 {
			call(t, transport, body)
			calls++
		}
		runs[i] = float64(time.Since(start).Microseconds()) / float64(calls)
	}
	slices.Sort(runs)
	return runs[len(runs)/2]
}

func printRedis(t *testing.T) {
	const calls = 500
	var rows [][]string
	for _, c := range []struct {
		title string
		fleet fleet
	}{
		{"1 replica, Redis near", fleet{replicas: 1}},
		{"16 replicas, Redis near", fleet{replicas: 16}},
		{"16 replicas, Redis 5 ms away", fleet{replicas: 16, roundTrip: 5 * time.Millisecond}},
	} {
		cost := c.fleet.measure(t, calls)
		rows = append(rows, []string{
			c.title, fmt.Sprintf("%.0f ms", cost.medianMillis), fmt.Sprintf("%.0f ms", cost.p95Millis),
			fmt.Sprintf("%.1f", cost.trips), fmt.Sprintf("%.2f ms", cost.redisMicros/1000), fmt.Sprintf("%.1f kB", cost.recordBytes/1000),
		})
	}
	header := []string{"Fleet", "Median time added", "95th percentile", "Round trips a call", "Redis's time a call", "Stored value"}
	fmt.Print(markdown(1, header, rows))
}
