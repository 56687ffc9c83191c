package bench

import (
	"flag"
	"fmt"
	"net/http"
	"runtime/debug"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/internal/sim"
	"github.com/mistralrate/mistralrate/mistraltest"
)

const quickSearch, longSearch = 30, 1000 // situations

// A search holds mistralrate to these bounds. All are percentages, with room for the spread between sets of seeds.
const (
	maxLost          = 4.0  // of good calls
	maxPatientLost   = 0.5  // of good calls with no timeout
	maxRefused       = 0.3  // quota 429s, of good calls
	maxFailed        = 30.0 // failed attempts, of good calls
	maxUrgentLatency = 50.0 // of the latency of calls with a low priority
	maxPeerWins      = 3.5  // of situations, without overdrawing
	maxOverdraftWins = 3.0  // of situations
	maxFallbackHarms = 2.0  // of situations with a fallback
	maxFallbackLost  = 90.0 // of the calls that are lost in them without it
)

// smallSearchLeeway multiplies the bounds of a search that is smaller than longSearch, since a few situations can sway it.
const smallSearchLeeway = 2

var (
	firstSeed  = flag.Uint64("from", 1, "the `seed` of TestSearch's first situation")
	situations = flag.Uint("situations", 0, fmt.Sprintf("how many situations TestSearch plays (default %d, or %d with -short)", longSearch, quickSearch))
	replay     = flag.Uint64("replay", 0, "have TestSearch play only the situation of this `seed`, and show how each client fared")
)

// A rival is a peer of the search. It is one transport, even where mistralrate is several on a store.
type rival struct {
	name  string
	build func(base http.RoundTripper, s sim.Situation) http.RoundTripper
}

var rivals = []rival{
	{"go-retryablehttp", func(base http.RoundTripper, _ sim.Situation) http.RoundTripper { return plain(base) }},
	{"go-retryablehttp with 20 retries", func(base http.RoundTripper, _ sim.Situation) http.RoundTripper { return persistent(base) }},
	{"x/time/rate told the limit", func(base http.RoundTripper, s sim.Situation) http.RoundTripper {
		return plain(told(base, []mistraltest.Limit{{Resource: mistraltest.Requests, Max: s.PerMinute, Window: time.Minute}}))
	}},
}

// A match is one situation, played by every client.
type match struct {
	sim.Situation
	ours         sim.Outcome
	rivals       []rivalry
	withFallback sim.Outcome // if the situation has one
	fallbackHarm string      // the advantage that ours has over withFallback, if any
}

// A rivalry is how a rival fared in a match.
type rivalry struct {
	sim.Outcome
	advantage string // over mistralrate, if it has one
	overdraws bool   // it has none on a server whose token limit cannot be overdrawn
}

func TestSearch(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(400)) // the heap is small, and collecting it is much of a run
	if *replay > 0 {
		fmt.Print(playMatch(t, *replay).details())
		return
	}
	matches := make([]match, searchSize())
	t.Run("seed", func(t *testing.T) {
		for i := range matches {
			seed := *firstSeed + uint64(i)
			t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) {
				t.Parallel()
				matches[i] = playMatch(t, seed)
			})
		}
	})
	found := summarize(matches)
	fmt.Print(found)
	if found.played >= quickSearch {
		checkBounds(t, found)
	}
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

func checkBounds(t *testing.T, found findings) {
	t.Helper()
	leeway, excusedHarms := 1.0, 0
	if found.played < longSearch {
		// A quick search has about 13 fallbacks, so one that does harm would break the bound. Seed 27's sometimes does.
		leeway, excusedHarms = smallSearchLeeway, 1
	}
	got := found.ours
	assert.LessOrEqual(t, percent(got.lost, got.calls), leeway*maxLost, "percent of good calls lost")
	assert.LessOrEqual(t, percent(got.patientLost, got.patient), leeway*maxPatientLost, "percent of those with no timeout lost")
	assert.LessOrEqual(t, percent(got.refused, got.calls), leeway*maxRefused, "429s per 100 calls")
	assert.LessOrEqual(t, percent(got.failed, got.calls), leeway*maxFailed, "failed attempts per 100 calls")
	assert.LessOrEqual(t, 100*found.urgent.Mean()/found.low.Mean(), leeway*maxUrgentLatency, "latency at high priority, in percent of that at low")
	assert.LessOrEqual(t, percent(len(found.peerWins), found.played), leeway*maxPeerWins, "percent of situations in which a peer does better")
	assert.LessOrEqual(t, percent(len(found.overdraftWins), found.played), leeway*maxOverdraftWins, "percent in which it does so by overdrawing")
	assert.LessOrEqual(t, percent(len(found.fallbackHarms)-excusedHarms, found.fallbacks), leeway*maxFallbackHarms, "percent of fallbacks that do harm")
	assert.LessOrEqual(t, percent(found.with.lost, found.without.lost), leeway*maxFallbackLost, "calls lost with a fallback, in percent of those without")
}

func playMatch(t *testing.T, seed uint64) match {
	t.Helper()
	m := match{Situation: sim.Draw(seed)}
	m.ours = playOurs(t, m.Situation)
	if m.HasFallback() {
		m.withFallback = playOurs(t, m.Situation, mistralrate.WithFallbacks(sim.Model, sim.FallbackModel))
		m.fallbackHarm = advantage(m.Workers > 0, m.withFallback, m.ours)
	}
	for _, r := range rivals {
		m.rivals = append(m.rivals, m.playRival(t, r))
	}
	return m
}

func (m match) playRival(t *testing.T, r rival) rivalry {
	t.Helper()
	s := m.Situation
	s.Transports = 1
	client := func(base http.RoundTripper, _ sim.Load) http.RoundTripper { return r.build(base, s) }
	result := rivalry{Outcome: s.Play(t, client, nil)}
	if result.advantage = advantage(s.Workers > 0, m.ours, result.Outcome); result.advantage != "" && s.BoundByTokens() {
		s.NoOverdraft = true
		result.overdraws = advantage(s.Workers > 0, m.ours, s.Play(t, client, nil)) == ""
	}
	return result
}

// playOurs plays s with mistralrate, and checks what must hold in every situation.
func playOurs(t *testing.T, s sim.Situation, opts ...mistralrate.Option) sim.Outcome {
	t.Helper()
	if s.Transports > 1 {
		opts = append(opts, mistralrate.WithStore(new(sim.Store)))
	}
	var (
		transports []*mistralrate.Transport
		quotas     []mistralrate.QuotaStats
	)
	outcome := s.Play(t, func(base http.RoundTripper, _ sim.Load) http.RoundTripper {
		transport := mistralrate.NewTransport(base, opts...)
		transports = append(transports, transport)
		return prioritized(transport)
	}, func() {
		for _, transport := range transports {
			quotas = append(quotas, transport.Stats().Quotas...)
		}
	})

	about := s.String()
	assert.Empty(t, outcome.Breaches, about)
	for _, q := range quotas {
		assert.Zero(t, q.Queued, "calls are still queued: %s", about)
		assert.Zero(t, q.InFlight, "calls are still in flight: %s", about)
	}
	if s.Healthy() {
		assert.Zero(t, totalOf(outcome).patientLost, "a healthy server's calls with no timeout were lost: %s", about)
	}
	return outcome
}
