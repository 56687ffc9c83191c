package bench

import (
	"flag"
	"fmt"
	"runtime/debug"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/sim"
)

const quickSearch, longSearch = 100, 1000 // situations under each API

var (
	onlyAPI    = flag.String("api", "", "have TestSearch play only the `ordinary` API, or the wild one")
	firstSeed  = flag.Uint64("from", 1, "the `seed` of TestSearch's first situation")
	situations = flag.Uint("situations", 0, fmt.Sprintf("how many situations TestSearch plays (default %d, or %d with -short)", longSearch, quickSearch))
	replay     = flag.Uint64("replay", 0, "have TestSearch play only the situation of this `seed`, and show how each client fared")
)

// An api is a picture of how the server behaves.
type api struct {
	name   string
	draw   func(seed uint64) sim.Situation
	bounds map[uint]bounds // by the number of situations, from seed 1
}

var apis = []api{
	{name: "ordinary", draw: sim.Draw, bounds: ordinaryBounds},
	{name: "wild", draw: sim.DrawWild, bounds: wildBounds},
}

func TestSearch(t *testing.T) {
	require.Contains(t, []string{"", "ordinary", "wild"}, *onlyAPI, "the -api flag")
	collectLessOften(t)
	for _, a := range apis {
		if *onlyAPI == "" || *onlyAPI == a.name {
			t.Run(a.name, a.test)
		}
	}
}

func (a api) test(t *testing.T) {
	if *replay > 0 {
		fmt.Print(playMatch(t, a.draw(*replay)).details())
		return
	}
	size := searchSize()
	found := a.search(t, *firstSeed, size)
	fmt.Printf("\n## The %s API\n%v", a.name, found)

	// Each set of seeds has its own share of calls that no client can save, so bounds hold for one set only.
	b, hasBounds := a.bounds[size]
	playedAll := found.played == int(size)
	if hasBounds && playedAll && *firstSeed == 1 {
		b.check(t, found)
	}
}

// search plays size situations, each in a subtest that is named after its seed.
func (a api) search(t *testing.T, from uint64, size uint) findings {
	t.Helper()
	matches := make([]match, size)
	t.Run("seed", func(t *testing.T) {
		for i := range matches {
			seed := from + uint64(i)
			t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) {
				t.Parallel()
				matches[i] = playMatch(t, a.draw(seed))
			})
		}
	})
	return summarize(matches)
}

func searchSize() uint {
	switch {
	case *situations > 0:
		return *situations
	case testing.Short():
		return quickSearch
	}
	return longSearch
}

// collectLessOften speeds up a simulation, whose heap is so small that collecting it is much of the run.
func collectLessOften(t *testing.T) {
	t.Helper()
	before := debug.SetGCPercent(400)
	t.Cleanup(func() { debug.SetGCPercent(before) })
}
