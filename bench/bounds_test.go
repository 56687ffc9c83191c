package bench

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

// bounds are the most that a search allows mistralrate.
type bounds struct {
	// These are percentages.
	lost          float64 // of good calls
	patientLost   float64 // of good calls with no timeout, unless the host starts unreachable, which is reported as a mistake
	rareLost      float64 // of the rare calls beside a job, on a healthy server
	refused       float64 // quota 429s, of good calls
	failed        float64 // failed attempts, of good calls
	jobTime       float64 // of the time that pools take with 20 retries, on a healthy server
	urgentLatency float64 // of the latency of calls with a low priority
	fallbackLost  float64 // of the calls that are lost without the fallback

	// These count situations.
	peerWins      int
	overdraftWins int
	fallbackHarms int
}

// The bounds stand a little above what each search measures. One that breaks is a finding: replay the seeds that it lists.
var ordinaryBounds = map[uint]bounds{
	quickSearch: {
		lost: 4.3, patientLost: 0.1, rareLost: 4.5, refused: 0.3, failed: 20, jobTime: 170, urgentLatency: 60, fallbackLost: 105,
		peerWins: 7, overdraftWins: 3, fallbackHarms: 0,
	},
	longSearch: {
		lost: 4, patientLost: 0.1, rareLost: 4, refused: 0.3, failed: 21, jobTime: 120, urgentLatency: 45, fallbackLost: 80,
		peerWins: 35, overdraftWins: 25, fallbackHarms: 2,
	},
}

var wildBounds = map[uint]bounds{
	quickSearch: {
		lost: 5.8, patientLost: 0.1, rareLost: 4.5, refused: 6.5, failed: 22, jobTime: 120, urgentLatency: 50, fallbackLost: 105,
		peerWins: 12, overdraftWins: 3, fallbackHarms: 0,
	},
	longSearch: {
		lost: 6.7, patientLost: 0.15, rareLost: 5, refused: 5, failed: 21, jobTime: 110, urgentLatency: 25, fallbackLost: 85,
		peerWins: 72, overdraftWins: 15, fallbackHarms: 4,
	},
}

func (b bounds) check(t *testing.T, found findings) {
	t.Helper()
	got := found.ours
	assert.LessOrEqual(t, percent(got.lost, got.calls), b.lost, "percent of good calls lost")
	assert.LessOrEqual(t, percent(found.reachable.patientLost, found.reachable.patient), b.patientLost, "percent of those with no timeout lost")
	assert.LessOrEqual(t, percent(got.rareLost, got.rare), b.rareLost, "percent of rare calls lost")
	assert.LessOrEqual(t, percent(got.refused, got.calls), b.refused, "429s per 100 calls")
	assert.LessOrEqual(t, percent(got.failed, got.calls), b.failed, "failed attempts per 100 calls")
	assert.LessOrEqual(t, found.jobTimeShare(), b.jobTime, "pools' time, in percent of that with 20 retries")
	assert.LessOrEqual(t, 100*found.urgent.Mean()/found.low.Mean(), b.urgentLatency, "latency at high priority, in percent of that at low")
	assert.LessOrEqual(t, percent(found.with.lost, found.without.lost), b.fallbackLost, "calls lost with a fallback, in percent of those without")
	assert.LessOrEqual(t, len(found.peerWins), b.peerWins, "situations in which a peer does better")
	assert.LessOrEqual(t, len(found.overdraftWins), b.overdraftWins, "situations in which it does so by overdrawing")
	assert.LessOrEqual(t, len(found.fallbackHarms), b.fallbackHarms, "situations in which a fallback does harm")
}
