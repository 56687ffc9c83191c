package bench

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/internal/sim"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// A rival is a peer of the search. It is one transport, even where mistralrate is several on a store.
type rival struct {
	name  string
	build func(base http.RoundTripper, s sim.Situation) http.RoundTripper
}

// persistentRival is the index of the rival that loses the fewest calls, and so the one to compare times with.
const persistentRival = 1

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

func playMatch(t *testing.T, s sim.Situation) match {
	t.Helper()
	m := match{Situation: s}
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
	result.advantage = advantage(s.Workers > 0, m.ours, result.Outcome)
	if result.advantage != "" && s.BoundByTokens() {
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
		return labelled(transport)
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
	if s.Healthy() && !s.MayBeCrowdedOut() {
		assert.Zero(t, totalOf(outcome).patientLost, "a healthy server's calls with no timeout were lost: %s", about)
	}
	return outcome
}
