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

// drawChart gives each contender a panel of calls served and 429s in each step.
func drawChart(all []series) string {
	var svg strings.Builder
	put := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) } // the arguments are Fprintf's
	put(`<svg xmlns="http://www.w3.org/2000/svg" width="%.0f" height="%.0f" font-family="sans-serif" font-size="12">`, left+float64(len(all))*(panelWidth+panelGap), top+panelHeight+46)
	put(`<rect width="100%%" height="100%%" fill="white"/>`)
	put(`<text x="%.0f" y="22" font-size="14"><tspan fill="%s" font-weight="bold">Calls served</tspan> and <tspan fill="%s" font-weight="bold">429s</tspan> in each %v: 50 workers, 60 requests a minute, simulated</text>`,
		left, servedColor, refusedColor, sim.Step)

	steps, most := make([][]sim.Sample, len(all)), 0
	for i, s := range all {
		var before sim.Sample
		for _, total := range s.Samples[:shownSamples] {
			step := sim.Sample{Served: total.Served - before.Served, Refused: total.Refused - before.Refused}
			steps[i] = append(steps[i], step)
			before = total
			most = max(most, step.Served+step.Refused)
		}
	}
	most = (most/50 + 1) * 50
	scale, bar, floor := panelHeight/float64(most), panelWidth/shownSamples, top+panelHeight
	for tick := 0; tick <= most; tick += 50 {
		put(`<text x="%.0f" y="%.1f" text-anchor="end" fill="#555">%d</text>`, left-6, floor-float64(tick)*scale+4, tick)
	}
	for i, s := range all {
		x, last := left+float64(i)*(panelWidth+panelGap), s.Samples[len(s.Samples)-1]
		put(`<text x="%.0f" y="52" font-weight="bold">%s</text>`, x, s.name)
		put(`<text x="%.0f" y="69" fill="#555">in 20 minutes: %d served,</text><text x="%.0f" y="84" fill="#555">%d 429s, %d calls lost</text>`, x, last.Served, x, last.Refused, s.Lost)
		put(`<rect x="%.0f" y="%.0f" width="%.0f" height="%.0f" fill="#f6f8fa"/>`, x, top, panelWidth, panelHeight)
		for j, step := range steps[i] {
			served, refused := float64(step.Served)*scale, float64(step.Refused)*scale
			const rect = `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`
			put(rect+rect, x+float64(j)*bar, floor-served, bar-1, served, servedColor, x+float64(j)*bar, floor-served-refused, bar-1, refused, refusedColor)
		}
		for minute := 0; minute < 6; minute += 2 {
			put(`<text x="%.0f" y="%.0f" fill="#555">%d min</text>`, x+float64(minute)*panelWidth/6, floor+16, minute)
		}
	}
	return svg.String() + "</svg>\n"
}
