package ledger

import (
	"encoding/json"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/breaker"
)

var epoch = time.Date(2026, 8, 1, 0, 0, 0, 0, time.UTC)

// play drives a ledger at random, passing it through between after every step.
// It returns the decisions, and fails if a configured limit is exceeded.
func play(t *testing.T, seed uint64, between func(*Ledger)) (waits []time.Duration) {
	t.Helper()
	random := rand.New(rand.NewPCG(seed, 0))
	policy := Policy{RequestsPerSecond: 4, TokensPerMinute: 3000, MaxConcurrent: 5, Backoff: breaker.Backoff{First: time.Second, Longest: time.Minute}}
	var (
		ledger     Ledger
		open, sent []Attempt
	)
	for now := epoch; now.Before(epoch.Add(15 * time.Minute)); now = now.Add(time.Duration(random.Int64N(int64(2 * time.Second)))) {
		cost := 1 + random.Int64N(400)
		attempt := Attempt{Estimate: Estimate{Prompt: cost, Cost: cost}, Queued: true}
		d := ledger.Check(now, policy, attempt)
		if waits = append(waits, d.Wait); d.Goes() {
			attempt = ledger.Admit(now, policy, attempt)
			open, sent = append(open, attempt), append(sent, attempt)
			var minute int64
			for _, s := range sent {
				if now.Sub(s.Sent) < time.Minute {
					minute += s.Cost
				}
			}
			require.LessOrEqual(t, minute, policy.TokensPerMinute)
		}
		for len(open) > 0 && (random.IntN(2) == 0 || now.After(epoch.Add(14*time.Minute))) {
			i := random.IntN(len(open))
			a := Answer{Outcome: []Outcome{Served, Served, Streaming, Streaming, Failed, Limited}[random.IntN(6)], Cost: open[i].Cost, Readings: []Reading{
				{Resource: Requests, Window: time.Minute, Limit: 100, Remaining: 50 + random.Int64N(50)},
				{Resource: Tokens, Window: time.Minute, Limit: 5000, Remaining: 2000 + random.Int64N(3000)},
			}}
			ledger.Observe(now, policy, open[i], a)
			ledger.Settle(now, policy, open[i], a, open[i].Cost)
			open = append(open[:i], open[i+1:]...)
		}
		between(&ledger)
	}
	require.NotEmpty(t, sent)
	assert.Zero(t, ledger.Load, "every reservation is settled once")
	return waits
}

func TestAStoredLedgerDecidesAsOneInMemory(t *testing.T) {
	seeds := uint64(5)
	if testing.Short() {
		seeds = 1
	}
	for seed := range seeds {
		inMemory := play(t, seed, func(*Ledger) {})
		stored := play(t, seed, func(l *Ledger) {
			data, err := json.Marshal(l)
			require.NoError(t, err)
			*l = Ledger{Load: l.Load}
			require.NoError(t, json.Unmarshal(data, l))
		})
		assert.InDeltaSlice(t, inMemory, stored, float64(time.Millisecond))
	}
}
