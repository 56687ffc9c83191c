package bench

import (
	"fmt"
	"strconv"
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

	// These count only on a healthy server, where no client need lose a call.
	rare, rareLost int
	jobTime        time.Duration // of pools with no timeouts
}

func totalOf(o sim.Outcome) (t total) {
	t.add(o)
	return t
}

func (t *total) add(o sim.Outcome) {
	t.refused += o.Refused
	t.failed += o.Failed
	for _, c := range o.Calls {
		if !c.Bad {
			t.addCall(c)
		}
	}
}

func (t *total) addCall(c sim.Ending) {
	t.calls++
	if c.Timeout == 0 {
		t.patient++
	}
	if c.Served {
		return
	}
	t.lost++
	if c.Timeout == 0 {
		t.patientLost++
	} else if c.Ended-c.Began >= c.Timeout {
		t.timedOut++
	}
}

// addIn is add, with the figures that depend on the situation.
func (t *total) addIn(s sim.Situation, o sim.Outcome) {
	t.add(o)
	if !s.Healthy() {
		return
	}
	if s.IsPatientPool() {
		t.jobTime += jobTime(o)
	}
	for _, c := range o.Calls {
		if c.Rare {
			t.rare++
		}
		if c.Rare && !c.Served {
			t.rareLost++
		}
	}
}

func (t total) row(name, wins string) []string {
	return []string{
		name,
		fmt.Sprintf("%.1f%%", percent(t.lost, t.calls)),
		fmt.Sprintf("%.2f%%", percent(t.patientLost, t.patient)),
		fmt.Sprintf("%.1f", percent(t.refused, t.calls)),
		fmt.Sprintf("%.0f", percent(t.failed, t.calls)),
		wins,
	}
}

func percent(part, whole int) float64 { return 100 * float64(part) / float64(max(1, whole)) }

// A group is the situations that have one kind of callers, of trouble or of quirk.
type group struct {
	played, peerWins, overdraftWins int
	ours                            total
}

// findings are the result of a search.
type findings struct {
	played, fallbacks int // situations, and those with a fallback
	ours              total
	rivals            []total
	groups            map[string]group
	reachable         total     // ours, but for the situations that start with no connection
	with, without     total     // ours, where there is a fallback
	urgent, low       sim.Waits // the latencies of our served calls, by priority

	peerWins, overdraftWins, fallbackHarms, rareLosses []string // a line for each situation
}

func summarize(matches []match) findings {
	f := findings{rivals: make([]total, len(rivals)), groups: map[string]group{}}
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
	rareLostBefore := f.ours.rareLost
	f.ours.addIn(m.Situation, m.ours)
	if lost := f.ours.rareLost - rareLostBefore; lost > 0 {
		f.rareLosses = append(f.rareLosses, m.line(fmt.Sprintf("%d lost", lost)))
	}
	if !m.StartsUnreachable() {
		f.reachable.add(m.ours)
	}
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
		f.rivals[i].addIn(m.Situation, r.Outcome)
		if r.advantage == "" {
			continue
		}
		f.rivals[i].wins++
		wins = append(wins, rivals[i].name+" "+r.advantage)
		fairly = fairly || !r.overdraws
	}
	byOverdrawing := len(wins) > 0 && !fairly

	line := m.line(strings.Join(wins, "; "))
	if fairly {
		f.peerWins = append(f.peerWins, line)
	}
	if byOverdrawing {
		f.overdraftWins = append(f.overdraftWins, line)
	}
	for _, kind := range m.Kinds() {
		g := f.groups[kind]
		g.played++
		g.ours.add(m.ours)
		if fairly {
			g.peerWins++
		}
		if byOverdrawing {
			g.overdraftWins++
		}
		f.groups[kind] = g
	}
}

func (m match) line(verdict string) string {
	return fmt.Sprintf("- Seed %d: %v. **%s**\n", m.Seed, m.Situation, verdict)
}

// jobTimeShare is the time of our jobs, in percent of theirs with 20 retries.
func (f findings) jobTimeShare() float64 {
	return 100 * f.ours.jobTime.Seconds() / f.rivals[persistentRival].jobTime.Seconds()
}

// A finding is one figure of a search.
type finding struct{ name, value string }

// overview returns the figures that clientTable lacks.
func (f findings) overview() []finding {
	return []finding{
		{"Situations in which some peer does better", strconv.Itoa(len(f.peerWins))},
		{"More in which it does so only by overdrawing", strconv.Itoa(len(f.overdraftWins))},
		{"Calls with no timeout lost, unless the host starts unreachable", fmt.Sprintf("%.2f%%", percent(f.reachable.patientLost, f.reachable.patient))},
		{"Time of a job, against 20 retries", fmt.Sprintf("%.0f%%", f.jobTimeShare())},
		{"Rare calls lost", fmt.Sprintf("%.1f%%", percent(f.ours.rareLost, f.ours.rare))},
		{"Rare calls lost with 20 retries", fmt.Sprintf("%.1f%%", percent(f.rivals[persistentRival].rareLost, f.ours.rare))},
		{"Mean time of a call with high priority", fmt.Sprintf("%.1f s", f.urgent.Mean())},
		{"Mean time of a call with low priority", fmt.Sprintf("%.1f s", f.low.Mean())},
		{"Situations with a fallback", strconv.Itoa(f.fallbacks)},
		{"Those in which it does harm", strconv.Itoa(len(f.fallbackHarms))},
		{"Calls lost with it, against without", fmt.Sprintf("%.0f%%", percent(f.with.lost, f.without.lost))},
	}
}

// String returns the findings in Markdown.
func (f findings) String() string {
	var overview [][]string
	for _, figure := range f.overview() {
		overview = append(overview, []string{figure.name, figure.value})
	}
	return f.clientTable("Client") +
		markdown(1, []string{"mistralrate", fmt.Sprintf("%d situations", f.played)}, overview) +
		f.groupTable() +
		section("A peer does better", f.peerWins) +
		section("A peer does better only by overdrawing", f.overdraftWins) +
		section("The fallback does harm", f.fallbackHarms) +
		section("Rare calls are lost on a healthy server", f.rareLosses)
}

func (f findings) clientTable(title string) string {
	header := []string{title, "Good calls lost", "Of those with no timeout", "429s per 100 calls", "Failed attempts per 100", "Situations in which it does better"}
	rows := [][]string{f.ours.row("**"+ours.name+"**", "")}
	for i, t := range f.rivals {
		rows = append(rows, t.row(rivals[i].name, strconv.Itoa(t.wins)))
	}
	return markdown(1, header, rows)
}

func (f findings) groupTable() string {
	var rows [][]string
	for _, kind := range sim.AllKinds() {
		g, drawn := f.groups[kind]
		if !drawn {
			continue
		}
		rows = append(rows, []string{
			kind, strconv.Itoa(g.played), strconv.Itoa(g.peerWins), strconv.Itoa(g.overdraftWins),
			fmt.Sprintf("%.1f%%", percent(g.ours.lost, g.ours.calls)), fmt.Sprintf("%.1f", percent(g.ours.refused, g.ours.calls)),
		})
	}
	return markdown(1, []string{"Kind", "Situations", "A peer does better", "Only by overdrawing", "Good calls lost", "429s per 100 calls"}, rows)
}

func section(title string, lines []string) string {
	if len(lines) == 0 {
		return ""
	}
	return fmt.Sprintf("\n%s:\n\n%s", title, strings.Join(lines, ""))
}

func TestSummarize(t *testing.T) {
	// These are a served call, a bad input, a rare call that timed out, and a lost one with no timeout.
	outcome := sim.Outcome{Refused: 3, Calls: []sim.Ending{{Served: true}, {Bad: true}, {Rare: true, Timeout: time.Second, Ended: time.Second}, {}}}
	fair := rivalry{advantage: "wins"}
	overdrawing := rivalry{advantage: "wins", overdraws: true}
	pool := sim.Situation{Workers: 1}
	found := summarize([]match{
		{Situation: pool, ours: outcome, rivals: []rivalry{{}, {}, {}}},
		{Situation: pool, ours: outcome, rivals: []rivalry{fair, overdrawing, {}}},
		{Situation: pool, ours: outcome, rivals: []rivalry{{}, overdrawing, {}}},
		{},
	})
	want := total{calls: 9, lost: 6, timedOut: 3, patient: 6, patientLost: 3, refused: 9, rare: 3, rareLost: 3, jobTime: 3 * time.Second}
	assert.Equal(t, want, found.ours)
	assert.Equal(t, []total{{wins: 1}, {wins: 2}, {}}, found.rivals)
	assert.Contains(t, found.String(), "| **mistralrate** | 66.7% | 50.00% | 100.0 | 0 |  |")
	assert.Contains(t, found.String(), "| A pool, no timeouts | 3 | 1 | 1 | 66.7% | 100.0 |")
}
