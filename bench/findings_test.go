package bench

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate/internal/sim"
)

// A total sums up one client's outcomes. It counts only good calls, and the attempts of all.
type total struct {
	calls, lost          int
	timedOut             int // of the lost, those that took their whole timeout
	patient, patientLost int // those with no timeout
	refused, failed      int
	wins                 int // situations in which it is clearly better than mistralrate
}

func totalOf(o sim.Outcome) (t total) {
	t.add(o)
	return t
}

func (t *total) add(o sim.Outcome) {
	t.refused, t.failed = t.refused+o.Refused, t.failed+o.Failed
	for _, c := range o.Calls {
		if c.Bad {
			continue
		}
		lost := 1
		if c.Served {
			lost = 0
		}
		t.calls, t.lost = t.calls+1, t.lost+lost
		if c.Timeout == 0 {
			t.patient, t.patientLost = t.patient+1, t.patientLost+lost
		} else if c.Ended-c.Began >= c.Timeout {
			t.timedOut += lost
		}
	}
}

func (t total) cells() string {
	return fmt.Sprintf("%.1f%% | %.2f%% | %.1f | %.0f",
		percent(t.lost, t.calls), percent(t.patientLost, t.patient), percent(t.refused, t.calls), percent(t.failed, t.calls))
}

func percent(part, whole int) float64 { return 100 * float64(part) / float64(max(1, whole)) }

// A kindCount counts the situations of one kind.
type kindCount struct{ played, peerWins, overdraftWins int }

func (k kindCount) String() string {
	if k.overdraftWins > 0 {
		return fmt.Sprintf("%d (+%d) of %d", k.peerWins, k.overdraftWins, k.played)
	}
	return fmt.Sprintf("%d of %d", k.peerWins, k.played)
}

// findings are the result of a search.
type findings struct {
	played, fallbacks int // situations, and those with a fallback
	ours              total
	rivals            []total
	kinds             map[sim.Kind]kindCount
	with, without     total     // ours, where there is a fallback
	urgent, low       sim.Waits // the latencies of our served calls, by priority

	peerWins, overdraftWins, fallbackHarms []string // a line for each situation
}

func summarize(matches []match) findings {
	f := findings{rivals: make([]total, len(rivals)), kinds: map[sim.Kind]kindCount{}}
	for _, m := range matches {
		if m.rivals == nil {
			continue // -run left it out
		}
		f.addOurs(m)
		f.addRivals(m)
	}
	return f
}

func (f *findings) addOurs(m match) {
	f.played++
	f.ours.add(m.ours)
	for _, c := range m.ours.Calls {
		switch {
		case c.Served && c.Priority > 0:
			f.urgent = append(f.urgent, c.Ended-c.Began)
		case c.Served && c.Priority < 0:
			f.low = append(f.low, c.Ended-c.Began)
		}
	}
	if m.HasFallback() {
		f.fallbacks++
		f.with.add(m.withFallback)
		f.without.add(m.ours)
	}
	if m.fallbackHarm != "" {
		f.fallbackHarms = append(f.fallbackHarms, m.line("without it, mistralrate "+m.fallbackHarm))
	}
}

func (f *findings) addRivals(m match) {
	var wins []string
	fairly := false
	for i, r := range m.rivals {
		f.rivals[i].add(r.Outcome)
		if r.advantage == "" {
			continue
		}
		f.rivals[i].wins++
		wins = append(wins, rivals[i].name+" "+r.advantage)
		fairly = fairly || !r.overdraws
	}
	kind, line := f.kinds[m.Kind()], m.line(strings.Join(wins, "; "))
	kind.played++
	switch {
	case fairly:
		kind.peerWins, f.peerWins = kind.peerWins+1, append(f.peerWins, line)
	case len(wins) > 0:
		kind.overdraftWins, f.overdraftWins = kind.overdraftWins+1, append(f.overdraftWins, line)
	}
	f.kinds[m.Kind()] = kind
}

func (m match) line(verdict string) string {
	return fmt.Sprintf("- Seed %d: %v. **%s**\n", m.Seed, m.Situation, verdict)
}

// String returns the findings in Markdown.
func (f findings) String() string {
	return f.clientTable() +
		fmt.Sprintf("\nA peer does clearly better in %d of %d situations, and in %d more only by overdrawing a token limit (in brackets).\n",
			len(f.peerWins), f.played, len(f.overdraftWins)) +
		f.kindTable() +
		fmt.Sprintf("\nIn the %d situations that have a fallback, mistralrate loses %d calls with it and %d without. It does harm in %d.\n",
			f.fallbacks, f.with.lost, f.without.lost, len(f.fallbackHarms)) +
		fmt.Sprintf("With mistralrate, a call of high priority takes %.1f s, and one of low priority %.1f s.\n", f.urgent.Mean(), f.low.Mean()) +
		section("A peer does better", f.peerWins) +
		section("A peer does better only by overdrawing", f.overdraftWins) +
		section("The fallback does harm", f.fallbackHarms)
}

func (f findings) clientTable() string {
	text := fmt.Sprintf("\n| %d random situations, simulated | Good calls lost | Of those with no timeout | 429s per 100 calls | Failed attempts per 100 | Situations in which it does better |\n", f.played) +
		"|---|--:|--:|--:|--:|--:|\n" +
		fmt.Sprintf("| **%s** | %s | |\n", ours.name, f.ours.cells())
	for i, t := range f.rivals {
		text += fmt.Sprintf("| %s | %s | %d |\n", rivals[i].name, t.cells(), t.wins)
	}
	return text
}

func (f findings) kindTable() string {
	text := "\n| A peer does better |"
	for _, trouble := range sim.AllTroubles {
		text += fmt.Sprintf(" %s |", trouble)
	}
	text += "\n|---|" + strings.Repeat("--:|", len(sim.AllTroubles)) + "\n"
	for _, callers := range sim.AllCallers {
		text += fmt.Sprintf("| %s |", callers)
		for _, trouble := range sim.AllTroubles {
			text += fmt.Sprintf(" %v |", f.kinds[sim.Kind{Callers: callers, Trouble: trouble}])
		}
		text += "\n"
	}
	return text
}

func section(title string, lines []string) string {
	if len(lines) == 0 {
		return ""
	}
	return fmt.Sprintf("\n%s:\n\n%s", title, strings.Join(lines, ""))
}

func TestSummarize(t *testing.T) {
	// These are a served call, a bad input, a call that timed out, and a lost one with no timeout.
	outcome := sim.Outcome{Refused: 3, Calls: []sim.Ending{{Served: true}, {Bad: true}, {Timeout: time.Second, Ended: time.Second}, {}}}
	fair, overdrawing := rivalry{advantage: "wins"}, rivalry{advantage: "wins", overdraws: true}
	pool := sim.Situation{Workers: 1}
	found := summarize([]match{
		{Situation: pool, ours: outcome, rivals: []rivalry{{}, {}, {}}},
		{Situation: pool, ours: outcome, rivals: []rivalry{fair, overdrawing, {}}},
		{Situation: pool, ours: outcome, rivals: []rivalry{{}, overdrawing, {}}},
		{},
	})
	assert.Equal(t, total{calls: 9, lost: 6, timedOut: 3, patient: 6, patientLost: 3, refused: 9}, found.ours)
	assert.Equal(t, []total{{wins: 1}, {wins: 2}, {}}, found.rivals)
	assert.Contains(t, found.String(), "| **mistralrate** | 66.7% | 50.00% | 100.0 | 0 | |")
	assert.Contains(t, found.String(), "| A pool, no timeouts | 1 (+1) of 3 | 0 of 0 |")
}
