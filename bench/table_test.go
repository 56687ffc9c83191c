package bench

import (
	"flag"
	"fmt"
	"math"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate/internal/sim"
)

var (
	withPeers = flag.Bool("peers", false, "run the peers too")
	seeds     = flag.Uint64("seeds", 6, "runs of each load; every three of TestQuota's cover 8, 400 and 50 workers")
)

// A score is one contender's runs of one load.
type score []sim.Result

func runsOf(l sim.Load) uint64 { return *seeds * max(1, l.Repeats) }

func measure(t *testing.T, l sim.Load, c contender, seeds uint64) (s score) {
	t.Helper()
	for seed := range seeds {
		s = append(s, sim.Run(t, l, c.client, seed))
	}
	return s
}

func (s score) mean(of func(sim.Result) float64) (mean float64) {
	for _, r := range s {
		mean += of(r) / float64(len(s))
	}
	return mean
}

func (s score) most(of func(sim.Result) float64) float64 {
	most := math.Inf(-1)
	for _, r := range s {
		most = max(most, of(r))
	}
	return most
}

func (s score) waits() (all sim.Waits) {
	for _, r := range s {
		all = append(all, r.Waits...)
	}
	return all
}

// A figure is one number about a score.
type figure struct {
	name   string
	format string
	of     func(score) float64
}

func (f figure) cell(s score) string { return fmt.Sprintf(f.format, f.of(s)) }

var (
	quotaUsed = figure{"Quota used", "%.0f%%", func(s score) float64 {
		return s.mean(func(r sim.Result) float64 { return r.Used })
	}}
	leastQuotaUsed = figure{"Quota used in the worst run", "%.0f%%", func(s score) float64 {
		return -s.most(func(r sim.Result) float64 { return -r.Used })
	}}
	answersInTime = figure{"Answers in time, of the quota", quotaUsed.format, quotaUsed.of}
	refusals      = figure{"429s per 100 calls served", "%.1f", func(s score) float64 {
		return s.mean(func(r sim.Result) float64 { return r.Refusals })
	}}
	callsLost = figure{"Calls lost", "%.2f%%", func(s score) float64 {
		return s.mean(func(r sim.Result) float64 { return percent(r.Lost, r.Lost+r.Served) })
	}}
	unread = figure{"Calls paid for and never read", "%.0f", func(s score) float64 {
		return s.mean(func(r sim.Result) float64 { return float64(r.Unread) })
	}}
	mostFaults = figure{"Failed attempts in the worst run", "%.0f", func(s score) float64 {
		return s.most(func(r sim.Result) float64 { return float64(r.Faults) })
	}}
	minutes = figure{"Minutes to finish", "%.1f", func(s score) float64 {
		return s.mean(func(r sim.Result) float64 { return r.Took.Minutes() })
	}}
	mostMinutes = figure{"Minutes to finish in the worst run", "%.1f", func(s score) float64 {
		return s.most(func(r sim.Result) float64 { return r.Took.Minutes() })
	}}
	meanWait = figure{"Mean wait", "%.1f s", func(s score) float64 { return s.waits().Mean() }}
	wait95   = figure{"95th percentile wait", "%.1f s", func(s score) float64 { return s.waits().Percentile(95) }}
	wait99   = figure{"99th percentile wait", "%.1f s", func(s score) float64 { return s.waits().Percentile(99) }}
)

// atMost holds s to a bound on f.
func (f figure) atMost(t *testing.T, s score, bound float64) {
	t.Helper()
	assert.LessOrEqual(t, f.of(s), bound, f.name)
}

// A table is a family of loads: what to print of them, and what to hold ours to.
type table struct {
	loads      []sim.Load
	yardsticks []contender // always run
	peers      []contender // run with -peers
	figures    []figure
	check      func(t *testing.T, l sim.Load, scores []score) // ours first, then the yardsticks
}

func (tb table) contenders() []contender {
	all := append([]contender{ours}, tb.yardsticks...)
	if *withPeers {
		return append(all, tb.peers...)
	}
	return all
}

// run makes a subtest of each load, and prints those that ran in Markdown, with a table for each contender.
func (tb table) run(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("a long simulation")
	}
	collectLessOften(t)
	scores := make([][]score, len(tb.loads)) // by load, and then by contender
	t.Run("loads", func(t *testing.T) {
		for i, l := range tb.loads {
			t.Run(l.Name, func(t *testing.T) {
				t.Parallel()
				for _, c := range tb.contenders() {
					scores[i] = append(scores[i], measure(t, l, c, runsOf(l)))
				}
				tb.check(t, l, scores[i])
			})
		}
	})

	fmt.Printf("\n## %s, simulated\n", t.Name())
	for i, c := range tb.contenders() {
		header := []string{c.name, "Seeds"}
		for _, f := range tb.figures {
			header = append(header, f.name)
		}
		var rows [][]string
		for j, l := range tb.loads {
			if i < len(scores[j]) {
				rows = append(rows, tb.row(l, scores[j][i]))
			}
		}
		fmt.Print(markdown(1, header, rows))
	}
}

func (tb table) row(l sim.Load, s score) []string {
	row := []string{l.Name, strconv.Itoa(len(s))}
	for _, f := range tb.figures {
		row = append(row, f.cell(s))
	}
	return row
}
