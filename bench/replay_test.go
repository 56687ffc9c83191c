package bench

import (
	"fmt"
	"strings"
	"time"

	"github.com/mistralrate/mistralrate/internal/sim"
)

// A replay's timeline has at most timelineRows, each a multiple of timelineStep long.
const timelineRows, timelineStep = 40, 10 * time.Second

// A player is one client's part in a match.
type player struct {
	name string
	sim.Outcome
	verdict string
}

func (m match) players() []player {
	all := []player{{ours.name, m.ours, ""}}
	if m.HasFallback() {
		all[0].verdict = m.fallbackHarm
		all = append(all, player{ours.name + " with the fallback", m.withFallback, ""})
	}
	for i, r := range m.rivals {
		if r.overdraws {
			r.advantage += ", by overdrawing"
		}
		all = append(all, player{rivals[i].name, r.Outcome, r.advantage})
	}
	return all
}

// details shows in Markdown how each client fared.
func (m match) details() string {
	text := fmt.Sprintf("\nSeed %d: %v.\n\n", m.Seed, m.Situation) +
		"| Client | Good calls lost | Of them at their timeout | Done in | Mean latency | 429s | Failed attempts | Does better |\n|---|--:|--:|--:|--:|--:|--:|---|\n"
	for _, p := range m.players() {
		t := totalOf(p.Outcome)
		text += fmt.Sprintf("| %s | %d of %d | %d | %.0f s | %.1f s | %d | %d | %s |\n", p.name, t.lost, t.calls, t.timedOut,
			jobTime(p.Outcome).Seconds(), latency(p.Outcome, p.Outcome).Seconds(), t.refused, t.failed, p.verdict)
	}
	return text + timeline(m.players())
}

// timeline shows in Markdown when each player's good calls ended.
func timeline(players []player) string {
	var end time.Duration
	text := "\nGood calls served / lost, by when they ended:\n\n| From |"
	for _, p := range players {
		end = max(end, jobTime(p.Outcome))
		text += " " + p.name + " |"
	}
	text += "\n|--:|" + strings.Repeat("--:|", len(players)) + "\n"
	step := (end / timelineRows).Truncate(timelineStep) + timelineStep
	for from := time.Duration(0); from <= end; from += step {
		text += fmt.Sprintf("| %.0f s |", from.Seconds())
		for _, p := range players {
			t := totalOf(endedBetween(p.Outcome, from, from+step))
			text += fmt.Sprintf(" %d / %d |", t.calls-t.lost, t.lost)
		}
		text += "\n"
	}
	return text
}

func endedBetween(o sim.Outcome, from, to time.Duration) (part sim.Outcome) {
	for _, c := range o.Calls {
		if from <= c.Ended && c.Ended < to {
			part.Calls = append(part.Calls, c)
		}
	}
	return part
}
