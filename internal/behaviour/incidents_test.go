package behaviour_test

import (
	"encoding/json"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

func TestStatsTellOfTheLastFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(script(step{}, step{status: 400}, step{status: 401}, step{}))
		burst(t, transport, 1)
		assert.Zero(t, onlyQuota(t, transport).LastFailure)

		do(transport, chat(t.Context(), "m"))
		time.Sleep(time.Minute)
		failedAt := time.Now()
		do(transport, chat(t.Context(), "m"))
		time.Sleep(time.Minute)
		burst(t, transport, 1)

		quota := onlyQuota(t, transport)
		assert.Equal(t, "status 401", quota.LastFailure.Cause)
		assert.WithinDuration(t, failedAt, quota.LastFailure.At, 0)
		assert.Zero(t, quota.LastRefusal)
	})
}

func TestStatsTellOfTheLastRefusal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(script(costing(100)), mistralrate.WithMonthlyBudget(100))
		burst(t, transport, 1)
		time.Sleep(time.Minute)
		_ = refusal(t, do(transport, chat(t.Context(), "m")).err, mistralrate.ReasonMonthSpent)

		quota := onlyQuota(t, transport)
		assert.EqualValues(t, mistralrate.ReasonMonthSpent, quota.LastRefusal.Cause)
		assert.WithinDuration(t, time.Now(), quota.LastRefusal.At, 0)
		assert.Zero(t, quota.LastFailure)
	})
}

func TestTheLastFailureQuotesNoKeyOrPrompt(t *testing.T) {
	const secret = "hunter2"
	for name, failure := range map[string]step{
		"in an answer": {status: 401, body: `{"message":"bad key ` + secret + `"}`},
		"in an error":  {err: errors.New("cannot send " + secret)},
	} {
		simulate(t, name, func(t *testing.T) {
			transport := mistralrate.NewTransport(script(failure), mistralrate.WithMaxRetries(0))
			req := post(t.Context(), chatURL, chatBody("m", secret))
			req.Header.Set("Authorization", "Bearer "+secret)
			do(transport, req)

			stats, err := json.Marshal(transport.Stats())
			require.NoError(t, err)
			assert.Regexp(t, `"last_failure":\{"cause":"[^"]+","at":"`, string(stats))
			assert.NotContains(t, string(stats), secret)
		})
	}
}

func TestTheExpectedWaitIsCloseToTheLastCallsWait(t *testing.T) {
	skipIfShort(t)
	const calls = 300
	serverWith := func(requests, tokens int64) *mistraltest.Server {
		return mistraltest.NewServer(mistraltest.Config{Limits: mistraltest.PerMinute(requests, tokens)})
	}
	for _, tt := range []struct {
		name      string
		transport func() *mistralrate.Transport
		readAfter time.Duration
	}{
		{"a configured rate, at once", func() *mistralrate.Transport {
			return limited(script(step{}), mistralrate.Limits{RequestsPerSecond: 1})
		}, time.Millisecond},
		{"a configured concurrency", func() *mistralrate.Transport {
			return limited(script(step{takes: 10 * time.Second}), mistralrate.Limits{MaxConcurrent: 5})
		}, 19 * time.Second},
		{"configured tokens", func() *mistralrate.Transport {
			return limited(script(costing(100)), mistralrate.Limits{TokensPerMinute: 3000})
		}, 150 * time.Second},
		{"learnt requests, early", func() *mistralrate.Transport {
			return mistralrate.NewTransport(serverWith(30, 1e6))
		}, 10 * time.Second},
		{"learnt requests, later", func() *mistralrate.Transport {
			return mistralrate.NewTransport(serverWith(30, 1e6))
		}, 200 * time.Second},
	} {
		simulate(t, tt.name, func(t *testing.T) {
			transport := tt.transport()
			var job sync.WaitGroup
			job.Go(func() { burst(t, transport, calls) })
			time.Sleep(tt.readAfter)
			reported := onlyQuota(t, transport).ExpectedWaitSeconds
			readAt := time.Now()
			job.Wait()

			assert.InEpsilon(t, time.Since(readAt).Seconds(), reported, 0.2)
			assert.Zero(t, onlyQuota(t, transport).ExpectedWaitSeconds)
		})
	}
}

func TestATenantsMeanWaitCountsCallersWhoLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := limited(script(step{takes: time.Minute}), mistralrate.Limits{MaxConcurrent: 1})
		ctx := mistralrate.ContextWithTenant(within(t, 10*time.Second), "acme")
		var calls sync.WaitGroup
		calls.Go(func() { succeed(t, transport, chat(mistralrate.ContextWithTenant(t.Context(), "acme"), "m")) })
		synctest.Wait()
		for range 19 {
			calls.Go(func() { do(transport, chat(ctx, "m")) })
		}
		calls.Wait()

		acme := tenantsOf(t, transport)["acme"]
		assert.EqualValues(t, 1, acme.Calls)
		assert.EqualValues(t, 20, acme.Waits)
		assert.InDelta(t, 19*10, acme.WaitSeconds, 0.1)
	})
}
