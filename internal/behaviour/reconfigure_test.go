package behaviour_test

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

// inMemoryAndOnAStore runs test twice. It should add keep to its transport's options.
func inMemoryAndOnAStore(t *testing.T, test func(t *testing.T, keep mistralrate.Option)) {
	t.Helper()
	simulate(t, "in memory", func(t *testing.T) { test(t, mistralrate.Option{}) })
	simulate(t, "on a store", func(t *testing.T) { test(t, mistralrate.WithStore(&fakeStore{})) })
}

// startCalls makes n calls in the background. They are cancelled when the test ends.
// It returns a count of those that have been refused for the month's spend.
func startCalls(t *testing.T, transport http.RoundTripper, n int) (monthSpent *atomic.Int32) {
	t.Helper()
	monthSpent = new(atomic.Int32)
	var calls sync.WaitGroup
	for range n {
		calls.Go(func() {
			err := do(transport, chat(t.Context(), "m")).err
			if refused, ok := errors.AsType[*mistralrate.RefusedError](err); ok && refused.Reason == mistralrate.ReasonMonthSpent {
				monthSpent.Add(1)
			}
		})
	}
	t.Cleanup(func() {
		calls.Wait()
		time.Sleep(2 * time.Second) // for syncs with a store to end
	})
	return monthSpent
}

// sentDuring lets d pass, and returns how many attempts base has got meanwhile.
func sentDuring(base *recorder, d time.Duration) int {
	before := len(base.sent())
	time.Sleep(d)
	return len(base.sent()) - before
}

func requestsPerSecond(rate float64) mistralrate.Option {
	return mistralrate.WithLimits(mistralrate.Limits{RequestsPerSecond: rate})
}

func TestQueuedCallsFollowALowerRate(t *testing.T) {
	inMemoryAndOnAStore(t, func(t *testing.T, keep mistralrate.Option) {
		base := script(step{})
		transport := mistralrate.NewTransport(base, keep, requestsPerSecond(2))
		startCalls(t, transport, 200)
		assert.InDelta(t, 20, sentDuring(base, 10*time.Second), 1)

		require.NoError(t, transport.Reconfigure(requestsPerSecond(0.5)))
		assert.InDelta(t, 30, sentDuring(base, time.Minute), 1)
		assert.InDelta(t, 0.5, onlyQuota(t, transport).Limits[0].Limit, 0)
		assert.InEpsilon(t, 150*2, onlyQuota(t, transport).ExpectedWaitSeconds, 0.05)
	})
}

func TestQueuedCallsFollowAHigherLimitAtOnce(t *testing.T) {
	for name, tt := range map[string]struct{ before, after mistralrate.Limits }{
		"a rate":            {mistralrate.Limits{RequestsPerSecond: 0.001}, mistralrate.Limits{RequestsPerSecond: 100}},
		"tokens":            {mistralrate.Limits{TokensPerMinute: 100}, mistralrate.Limits{TokensPerMinute: 1e6}},
		"concurrency":       {mistralrate.Limits{MaxConcurrent: 1}, mistralrate.Limits{MaxConcurrent: 4}},
		"a limit that goes": {mistralrate.Limits{RequestsPerSecond: 0.001}, mistralrate.Limits{}},
	} {
		t.Run(name, func(t *testing.T) {
			inMemoryAndOnAStore(t, func(t *testing.T, keep mistralrate.Option) {
				base := script(step{takes: time.Hour})
				transport := limited(base, tt.before, keep)
				startCalls(t, transport, 4)
				time.Sleep(20 * time.Second)
				require.Len(t, base.sent(), 1)

				require.NoError(t, transport.Reconfigure(mistralrate.WithLimits(tt.after)))
				time.Sleep(100 * time.Millisecond)
				assert.Len(t, base.sent(), 4)
			})
		})
	}
}

func TestANewTokenLimitGivesNoRefundToCallsThatItDidNotCharge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		small, large := costing(2), costing(100)
		small.takes = 100 * time.Millisecond
		transport := mistralrate.NewTransport(script(small, large))
		startCalls(t, transport, 1)
		synctest.Wait()

		require.NoError(t, transport.Reconfigure(mistralrate.WithLimits(mistralrate.Limits{TokensPerMinute: 10_000})))
		burst(t, transport, 1)
		time.Sleep(time.Second)
		assert.InDelta(t, 10_000-100, onlyQuota(t, transport).Limits[0].Remaining, 0)
	})
}

func TestReconfigureLeavesWhatItIsNotGiven(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slots := func(n int) mistralrate.Limits { return mistralrate.Limits{MaxConcurrent: n} }
		transport := limited(script(step{}), slots(1), mistralrate.WithModelLimits("own", slots(2)), mistralrate.WithMonthlyBudget(1e6))
		succeed(t, transport, chat(t.Context(), "old"))

		require.NoError(t, transport.Reconfigure(mistralrate.WithModelLimits("added", slots(3))))
		require.NoError(t, transport.Reconfigure(mistralrate.WithLimits(slots(4))))
		for _, model := range []string{"own", "added", "new"} {
			succeed(t, transport, chat(t.Context(), model))
		}

		limits := map[string]float64{}
		for _, quota := range transport.Stats().Quotas {
			limits[quota.Model] = quota.Limits[0].Limit
		}
		assert.Equal(t, map[string]float64{"old": 4, "new": 4, "own": 2, "added": 3}, limits)
		assert.InDelta(t, 1e6, transport.Stats().Budget.Limit, 0)
	})
}

func TestReconfigureGivesAnAgentLimitsOfItsOwn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{body: `{"model":"m","usage":{"prompt_tokens":1,"completion_tokens":1,"total_tokens":2}}`})
		transport := mistralrate.NewTransport(base)
		callAgent := func() {
			succeed(t, transport, post(t.Context(), host+"/v1/agents/completions", `{"agent_id":"ag_1","messages":[]}`))
		}
		callAgent() // From here on, the agent draws on the quota of its model.

		require.NoError(t, transport.Reconfigure(mistralrate.WithModelLimits("ag_1", mistralrate.Limits{RequestsPerSecond: 0.1})))
		callAgent()
		callAgent()
		assert.InDelta(t, 10, base.sent()[2].Seconds(), 0.01)
	})
}

func TestTheSpendSoFarCountsTowardsANewMonthlyLimit(t *testing.T) {
	perModel := func(tokens int64) mistralrate.Option {
		return mistralrate.WithLimits(mistralrate.Limits{TokensPerMonth: tokens})
	}
	for name, tt := range map[string]struct{ before, after mistralrate.Option }{
		"a higher budget":   {mistralrate.WithMonthlyBudget(3000), mistralrate.WithMonthlyBudget(4000)},
		"a lower budget":    {mistralrate.WithMonthlyBudget(1e6), mistralrate.WithMonthlyBudget(4000)},
		"the first budget":  {mistralrate.Option{}, mistralrate.WithMonthlyBudget(4000)},
		"the model's month": {mistralrate.Option{}, perModel(4000)},
	} {
		t.Run(name, func(t *testing.T) {
			inMemoryAndOnAStore(t, func(t *testing.T, keep mistralrate.Option) {
				transport := mistralrate.NewTransport(script(costing(100)), keep, tt.before)
				for range 30 {
					burst(t, transport, 1)
				}
				require.NoError(t, transport.Reconfigure(tt.after))
				for range 10 {
					burst(t, transport, 1)
				}
				_ = refusal(t, do(transport, chat(t.Context(), "m")).err, mistralrate.ReasonMonthSpent)
			})
		})
	}
}

func TestABudgetThatIsRemovedGoesOnCounting(t *testing.T) {
	inMemoryAndOnAStore(t, func(t *testing.T, keep mistralrate.Option) {
		transport := mistralrate.NewTransport(script(costing(100)), keep, mistralrate.WithMonthlyBudget(100))
		burst(t, transport, 1)
		require.NoError(t, transport.Reconfigure(mistralrate.WithMonthlyBudget(0)))
		burst(t, transport, 2)
		assert.Nil(t, transport.Stats().Budget)

		require.NoError(t, transport.Reconfigure(mistralrate.WithMonthlyBudget(1000)))
		assert.InDelta(t, 700, transport.Stats().Budget.Remaining, 0)
	})
}

func TestABudgetThatIsAlreadySpentRefusesTheQueueAtOnce(t *testing.T) {
	inMemoryAndOnAStore(t, func(t *testing.T, keep mistralrate.Option) {
		base := script(costing(100))
		transport := mistralrate.NewTransport(base, keep, requestsPerSecond(0.001))
		refused := startCalls(t, transport, 100)
		time.Sleep(time.Second)

		require.NoError(t, transport.Reconfigure(mistralrate.WithMonthlyBudget(100)))
		time.Sleep(100 * time.Millisecond)
		assert.EqualValues(t, 99, refused.Load())
		assert.Len(t, base.sent(), 1)
	})
}

func TestAFirstBudgetCountsAllThatReplicasHaveSpent(t *testing.T) {
	simulate(t, "on a store", func(t *testing.T) {
		shared := mistralrate.WithStore(&fakeStore{})
		spend := func(model string, calls int) *mistralrate.Transport {
			transport := mistralrate.NewTransport(script(costing(100)), shared)
			for range calls {
				succeed(t, transport, chat(t.Context(), model))
			}
			return transport
		}
		spend("of a command that has exited", 3)
		require.NoError(t, spend("of a job that has exited", 40).Flush(t.Context()))
		replicas := []*mistralrate.Transport{spend("a", 25), spend("a", 25), spend("b", 25), spend("unused", 0)}

		const spent = (3 + 40 + 3*25) * 100
		for _, r := range replicas {
			require.NoError(t, r.Reconfigure(mistralrate.WithMonthlyBudget(spent+100)))
		}
		time.Sleep(time.Second)
		burst(t, replicas[3], 1)
		for _, r := range replicas {
			_ = refusal(t, do(r, chat(t.Context(), "m")).err, mistralrate.ReasonMonthSpent)
			assert.EqualValues(t, spent+100, r.Stats().MonthTokens)
		}
	})
}

// A keyCounter is a store that counts the updates of one key.
type keyCounter struct {
	fakeStore
	key     string
	updates atomic.Int32
}

func (s *keyCounter) Update(ctx context.Context, key string, change func([]byte, time.Time) ([]byte, time.Duration, error)) error {
	if key == s.key {
		s.updates.Add(1)
	}
	return s.fakeStore.Update(ctx, key, change)
}

func TestWithoutABudgetItsRecordIsSeldomUpdated(t *testing.T) {
	skipIfShort(t)
	simulate(t, "for a minute", func(t *testing.T) {
		store := &keyCounter{key: "budget"}
		burst(t, mistralrate.NewTransport(script(costing(100)), mistralrate.WithStore(store), requestsPerSecond(5)), 300)
		assert.InDelta(t, 10+6, store.updates.Load(), 1)
	})
}

func TestReconfigureAppliesAllOrNone(t *testing.T) {
	for want, bad := range map[string]mistralrate.Option{
		"WithLimits: MaxConcurrent -1 is negative":                   mistralrate.WithLimits(mistralrate.Limits{MaxConcurrent: -1}),
		"WithMonthlyBudget: -1 is negative":                          mistralrate.WithMonthlyBudget(-1),
		"WithModelLimits: the model is empty":                        mistralrate.WithModelLimits("", mistralrate.Limits{}),
		`WithModelLimits: "latest" is an alias`:                      mistralrate.WithModelLimits("latest", mistralrate.Limits{}),
		"WithMaxRetries: it cannot change once a transport is built": mistralrate.WithMaxRetries(1),
		"WithAliases: it cannot change":                              mistralrate.WithAliases("other", "m"),
	} {
		simulate(t, want, func(t *testing.T) {
			transport := limited(script(step{}), mistralrate.Limits{MaxConcurrent: 1}, mistralrate.WithAliases("m", "latest"))
			burst(t, transport, 1)
			before := transport.Stats()

			err := transport.Reconfigure(mistralrate.WithMonthlyBudget(5), mistralrate.WithModelLimits("m", mistralrate.Limits{MaxConcurrent: 9}), bad)
			require.ErrorContains(t, err, want)
			require.NoError(t, transport.Err())
			assert.Equal(t, before, transport.Stats())

			require.NoError(t, transport.Reconfigure())
			assert.Equal(t, before, transport.Stats(), "nothing of the failed change was kept for the next")
		})
	}
}

func TestReconfigureNeedsAThrottleThatWorks(t *testing.T) {
	budget := mistralrate.WithMonthlyBudget(100)
	require.ErrorContains(t, mistralrate.NewRetry(script(step{})).Reconfigure(budget), "has a throttle")
	require.ErrorContains(t, mistralrate.NewTransport(script(step{}), mistralrate.WithMaxQueue(0)).Reconfigure(budget), "WithMaxQueue")
}

func TestAnAlertTellsOfALowerBudgetAndMayRaiseIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var transport *mistralrate.Transport
		transport = mistralrate.NewTransport(script(costing(100)), mistralrate.WithAlert(func(a mistralrate.Alert) {
			assert.NoError(t, transport.Reconfigure(mistralrate.WithMonthlyBudget(10*int64(a.Limit.Limit))))
		}))
		burst(t, transport, 1)
		require.NoError(t, transport.Reconfigure(mistralrate.WithMonthlyBudget(110)))
		assert.InDelta(t, 1100, transport.Stats().Budget.Limit, 0)
	})
}

func TestReconfigureIsSafeWhileCallsRun(t *testing.T) {
	inMemoryAndOnAStore(t, func(t *testing.T, keep mistralrate.Option) {
		answer := costing(10)
		answer.takes = 3 * time.Millisecond
		transport := mistralrate.NewTransport(script(answer), keep)
		var all sync.WaitGroup
		for _, model := range []string{"a", "b", "a", "b", "c", "c"} {
			all.Go(func() {
				for range 40 {
					succeed(t, transport, chat(t.Context(), model))
				}
			})
			all.Go(func() {
				for i := range 100 {
					limits := mistralrate.Limits{RequestsPerSecond: float64(i % 3 * 500), TokensPerMinute: int64(i%2) * 1e6, MaxConcurrent: i % 4}
					err := transport.Reconfigure(mistralrate.WithModelLimits(model, limits), mistralrate.WithMonthlyBudget(int64(i%2)*1e6))
					if err != nil {
						t.Error(err)
					}
					transport.Stats()
					time.Sleep(time.Millisecond)
				}
			})
		}
		all.Wait()
		require.NoError(t, transport.Flush(t.Context()))
		assert.InDelta(t, 1e6-6*40*10, transport.Stats().Budget.Remaining, 0)
	})
}

func TestAThrottleThatIsTheBaseIsReached(t *testing.T) {
	simulate(t, "through two transports", func(t *testing.T) {
		store := &fakeStore{}
		throttle := mistralrate.NewThrottle(script(costing(100)), mistralrate.WithStore(store))
		transport := mistralrate.NewTrace(mistralrate.NewRetry(throttle))

		store.down.Store(true)
		burst(t, transport, 1)
		assert.EqualValues(t, 100, onlyQuota(t, transport).Tokens)
		require.ErrorIs(t, transport.Flush(t.Context()), errStore)
		store.down.Store(false)
		require.NoError(t, transport.Flush(t.Context()))

		require.NoError(t, transport.Reconfigure(mistralrate.WithMonthlyBudget(100)))
		_ = refusal(t, do(throttle, chat(t.Context(), "m")).err, mistralrate.ReasonMonthSpent)
	})
}
