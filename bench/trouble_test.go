package bench

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate/internal/sim"
)

func TestSpells(t *testing.T) {
	table{
		loads: sim.Spells(), peers: peers,
		legend: "calls lost; the most attempts into the spell / the most minutes to finish; " + waitLegend,
		cell: func(s score) string {
			return fmt.Sprintf("%s; %d / %.1f; %s", s.lostCell(), s.mostFaults, s.longest.Minutes(), s.waitCell())
		},
		check: func(t *testing.T, l sim.Load, scores []score) {
			assert.Zero(t, scores[0].lost, "calls lost")
			assert.LessOrEqual(t, scores[0].longest, sim.BatchTime+l.Spell.TakesAway()+2*time.Minute, "time to finish")
			if l.Spell.Share == 1 {
				assert.LessOrEqual(t, scores[0].mostFaults, 100, "attempts into a total outage")
			}
		},
	}.run(t)
}

func TestOverload(t *testing.T) {
	table{
		loads: sim.Overloads(), peers: peers,
		legend: "answers in time as % of quota / calls paid for and never read in a run; " + waitLegend,
		cell:   func(s score) string { return fmt.Sprintf("%.1f / %.0f; %s", s.used, s.unread, s.waitCell()) },
		check: func(t *testing.T, l sim.Load, scores []score) {
			assert.GreaterOrEqual(t, scores[0].used, l.Must.Used, "answers in time")
		},
	}.run(t)
}
