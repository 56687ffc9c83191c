package bench

import (
	"flag"
	"fmt"
	"math"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mistralrate/mistralrate/internal/sim"
)

var (
	withPeers = flag.Bool("peers", false, "run the peers too")
	seeds     = flag.Uint64("seeds", 6, "runs of each load; every three of TestQuota's cover 8, 400 and 50 workers")
)

// A score sums up one contender's runs of one load.
type score struct {
	used, refusals, unread  float64 // means
	leastUsed, mostRefusals float64
	calls, lost             int // totals
	mostFaults              int
	longest                 time.Duration
	waits                   sim.Waits // of all runs
}

func runsOf(l sim.Load) uint64 { return *seeds * max(1, l.Repeats) }

func measure(t *testing.T, l sim.Load, c contender, seeds uint64) score {
	t.Helper()
	s, runs := score{leastUsed: math.Inf(1)}, float64(seeds)
	for seed := range seeds {
		r := sim.Run(t, l, c.client, seed)
		s.used, s.refusals, s.unread = s.used+r.Used/runs, s.refusals+r.Refusals/runs, s.unread+float64(r.Unread)/runs
		s.leastUsed, s.mostRefusals = min(s.leastUsed, r.Used), max(s.mostRefusals, r.Refusals)
		s.calls, s.lost = s.calls+r.Served+r.Lost, s.lost+r.Lost
		s.mostFaults, s.longest, s.waits = max(s.mostFaults, r.Faults), max(s.longest, r.Took), append(s.waits, r.Waits...)
	}
	return s
}

const waitLegend = "mean / 99th percentile wait in seconds"

func (s score) waitCell() string {
	return fmt.Sprintf("%.1f / %.1f", s.waits.Mean(), s.waits.Percentile(99))
}

func (s score) lostCell() string {
	if s.lost == 0 {
		return "0"
	}
	return fmt.Sprintf("%d of %d", s.lost, s.calls)
}

// A table is a family of loads: how to print it, and what to hold ours to.
type table struct {
	loads      []sim.Load
	yardsticks []contender // always run
	peers      []contender // run with -peers
	legend     string
	cell       func(score) string
	worst      func(score) string                             // a second column for ours, if set
	check      func(t *testing.T, l sim.Load, scores []score) // ours first, then the yardsticks
}

func (tb table) contenders() []contender {
	all := append([]contender{ours}, tb.yardsticks...)
	if *withPeers {
		return append(all, tb.peers...)
	}
	return all
}

// run makes a subtest of each load, and prints those that ran in Markdown.
func (tb table) run(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("a long simulation")
	}
	defer debug.SetGCPercent(debug.SetGCPercent(400)) // the heap is small, and collecting it is much of a run
	rows := make([][]string, len(tb.loads))
	t.Run("loads", func(t *testing.T) {
		for i, l := range tb.loads {
			t.Run(l.Name, func(t *testing.T) {
				t.Parallel()
				rows[i] = tb.row(t, l)
			})
		}
	})
	names := []string{"Load"}
	for _, c := range tb.contenders() {
		names = append(names, c.name)
	}
	if tb.worst != nil {
		names = slices.Insert(names, 2, "its worst run")
	}
	fmt.Printf("\n%s, over %d seeds of simulation\n\n| %s |\n%s|\n", tb.legend, *seeds, strings.Join(names, " | "), strings.Repeat("|---", len(names)))
	for _, row := range rows {
		if row != nil {
			fmt.Printf("| %s |\n", strings.Join(row, " | "))
		}
	}
}

func (tb table) row(t *testing.T, l sim.Load) []string {
	t.Helper()
	row := []string{l.Name}
	if l.Repeats > 1 {
		row[0] += fmt.Sprintf(" (%d seeds)", runsOf(l))
	}
	var scores []score
	for _, c := range tb.contenders() {
		s := measure(t, l, c, runsOf(l))
		scores, row = append(scores, s), append(row, tb.cell(s))
	}
	if tb.worst != nil {
		row = slices.Insert(row, 2, tb.worst(scores[0]))
	}
	tb.check(t, l, scores)
	return row
}
