package bench

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/sim"
)

type series struct {
	name string
	sim.Result
}

const (
	panelWidth, panelHeight = 205.0, 170.0
	panelGap, left, top     = 18.0, 44.0, 96.0
	floor                   = top + panelHeight
	axisStep                = 50 // calls
	shownSamples            = 36 // six minutes
	servedColor             = "#1f6feb"
	refusedColor            = "#d1242f"
)

// writeChart draws the steady backlog under today's law for requests, with 50 workers.
func writeChart(t *testing.T, path string) {
	t.Helper()
	load := named(t, sim.Loads(), "calendar fixed, requests")
	load.Workers = 50
	var all []series
	for _, c := range append([]contender{ours}, steadyPeers...) {
		all = append(all, series{name: c.name, Result: sim.Run(t, load, c.client, 2)})
	}
	require.NoError(t, os.WriteFile(path, []byte(drawChart(all)), 0o644))
}

// stepsOf turns running totals into what happened in each step that the chart shows.
func stepsOf(totals []sim.Sample) (steps []sim.Sample) {
	var before sim.Sample
	for _, total := range totals[:shownSamples] {
		steps = append(steps, sim.Sample{Served: total.Served - before.Served, Refused: total.Refused - before.Refused})
		before = total
	}
	return steps
}

// A chart is an SVG that is being written.
type chart struct {
	strings.Builder
	scale float64 // pixels for a call
}

// put takes the arguments of Printf.
func (c *chart) put(format string, args ...any) { fmt.Fprintf(&c.Builder, format+"\n", args...) }

// drawChart gives each contender a panel of calls served and 429s in each step.
func drawChart(all []series) string {
	tallest := 0
	for _, s := range all {
		for _, step := range stepsOf(s.Samples) {
			tallest = max(tallest, step.Served+step.Refused)
		}
	}
	axisTop := (tallest/axisStep + 1) * axisStep
	c := chart{scale: panelHeight / float64(axisTop)}

	width := left + float64(len(all))*(panelWidth+panelGap)
	c.put(`<svg xmlns="http://www.w3.org/2000/svg" width="%.0f" height="%.0f" font-family="sans-serif" font-size="12">`, width, floor+46)
	c.put(`<rect width="100%%" height="100%%" fill="white"/>`)
	c.put(`<text x="%.0f" y="22" font-size="14"><tspan fill="%s" font-weight="bold">Calls served</tspan> and <tspan fill="%s" font-weight="bold">429s</tspan> in each %v: 50 workers, 60 requests a minute, simulated</text>`,
		left, servedColor, refusedColor, sim.Step)
	for tick := 0; tick <= axisTop; tick += axisStep {
		c.put(`<text x="%.0f" y="%.1f" text-anchor="end" fill="#555">%d</text>`, left-6, floor-float64(tick)*c.scale+4, tick)
	}
	for i, s := range all {
		c.drawPanel(left+float64(i)*(panelWidth+panelGap), s)
	}
	c.put("</svg>")
	return c.String()
}

func (c *chart) drawPanel(x float64, s series) {
	const barWidth = panelWidth / shownSamples
	const rect = `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`
	last := s.Samples[len(s.Samples)-1]
	c.put(`<text x="%.0f" y="52" font-weight="bold">%s</text>`, x, s.name)
	c.put(`<text x="%.0f" y="69" fill="#555">in 20 minutes: %d served,</text>`, x, last.Served)
	c.put(`<text x="%.0f" y="84" fill="#555">%d 429s, %d calls lost</text>`, x, last.Refused, s.Lost)
	c.put(rect, x, top, panelWidth, panelHeight, "#f6f8fa")
	for i, step := range stepsOf(s.Samples) {
		barX := x + float64(i)*barWidth
		served := float64(step.Served) * c.scale
		refused := float64(step.Refused) * c.scale
		c.put(rect, barX, floor-served, barWidth-1, served, servedColor)
		c.put(rect, barX, floor-served-refused, barWidth-1, refused, refusedColor)
	}
	for minute := 0; minute < 6; minute += 2 {
		c.put(`<text x="%.0f" y="%.0f" fill="#555">%d min</text>`, x+float64(minute)*panelWidth/6, floor+16, minute)
	}
}
