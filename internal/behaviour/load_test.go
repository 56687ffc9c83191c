package behaviour_test

import (
	"net/http"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/internal/sim"
)

// The other loads, and the peers, are in bench/.
func TestABacklogUsesTheQuotaWithNoConfiguration(t *testing.T) {
	skipIfShort(t)
	for _, name := range []string{"calendar fixed, requests", "calendar weighted, tokens", "limit tripled, requests", "streams with no headers, requests"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			i := slices.IndexFunc(sim.Loads(), func(l sim.Load) bool { return l.Name == name })
			require.GreaterOrEqual(t, i, 0)
			load := sim.Loads()[i]
			result := sim.Run(t, load, func(base http.RoundTripper, _ sim.Load) http.RoundTripper { return mistralrate.NewTransport(base) }, 1)
			assert.GreaterOrEqual(t, result.Used, load.Must.Used)
			assert.LessOrEqual(t, result.Refusals, load.Must.Refusals)
			assert.Zero(t, result.Lost)
		})
	}
}
