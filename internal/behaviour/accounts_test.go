package behaviour_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/internal/quota"
)

// These tests are of what must last: spend, ceilings and pauses.

const year = 365 * 24 * time.Hour

func withAndWithoutAStore(t *testing.T, test func(t *testing.T, store mistralrate.Option)) {
	t.Helper()
	simulate(t, "memory", func(t *testing.T) { test(t, mistralrate.Option{}) })
	simulate(t, "store", func(t *testing.T) { test(t, mistralrate.WithStore(&fakeStore{})) })
}

func TestABudgetThatRunsOutBehindSlotsEndsEveryCall(t *testing.T) {
	withAndWithoutAStore(t, func(t *testing.T, store mistralrate.Option) {
		answer := costing(150)
		answer.takes = time.Second
		transport := limited(script(answer), mistralrate.Limits{MaxConcurrent: 8}, mistralrate.WithMonthlyBudget(20_000), store)
		for _, got := range crowd(t.Context(), transport, 200) {
			if got.err != nil {
				_ = refusal(t, got.err, mistralrate.ReasonMonthSpent)
			}
		}
		assert.EqualValues(t, 20_100, transport.Stats().MonthTokens)
		_ = refusal(t, do(transport, chat(t.Context(), "another")).err, mistralrate.ReasonMonthSpent)
	})
}

func TestASlowSyncOfTheBudgetDoesNotBunchCalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, base := &fakeStore{}, script(costing(10))
		store.lag.Store(int64(400 * time.Millisecond))
		burst(t, limited(base, mistralrate.Limits{RequestsPerSecond: 10}, mistralrate.WithMonthlyBudget(1e6), mistralrate.WithStore(store)), 30)
		for sent := base.sent(); len(sent) > 1; sent = sent[1:] {
			require.GreaterOrEqual(t, sent[1]-sent[0], 100*time.Millisecond)
		}
	})
}

func TestSpendOutlastsAnOutageOfAnyLength(t *testing.T) {
	for name, flush := range map[string]bool{"with Flush": true, "by itself": false} {
		simulate(t, name, func(t *testing.T) {
			store := &fakeStore{}
			transport := mistralrate.NewTransport(script(costing(5000)), mistralrate.WithStore(store))
			store.down.Store(true)
			burst(t, transport, 1)
			time.Sleep(61 * time.Minute)
			require.NotEmpty(t, transport.Stats().StoreError)
			if store.down.Store(false); flush {
				require.NoError(t, transport.Flush(t.Context()))
			} else {
				time.Sleep(time.Minute)
			}
			assert.EqualValues(t, 5000, store.month(t))
		})
	}
}

func TestFlushKnowsWhatIsOwedAcrossAMonthsEnd(t *testing.T) {
	for name, after := range map[string]bool{"spent before it": false, "spent after it": true} {
		simulate(t, name, func(t *testing.T) {
			store := &fakeStore{}
			store.jump.Store(int64(-7 * time.Hour))
			transport := mistralrate.NewTransport(script(costing(5000), costing(10)), mistralrate.WithStore(store))
			time.Sleep(31*24*time.Hour - time.Minute)
			burst(t, transport, 1)
			if store.down.Store(true); after {
				time.Sleep(2 * time.Minute)
			}
			burst(t, transport, 1)
			time.Sleep(2 * time.Minute)
			require.ErrorContains(t, transport.Flush(t.Context()), "10 tokens")
			store.down.Store(false)
			require.NoError(t, transport.Flush(t.Context()))
		})
	}
}

// Replicas spend, come and go, and the store goes back to older copies. While
// one that saw the lost spend calls again, the month comes out exact.
func TestARolledBackStoreIsRestoredWhoeverSpendsFirst(t *testing.T) {
	skipIfShort(t)
	for seed := range uint64(20) {
		simulate(t, fmt.Sprint("seed ", seed), func(t *testing.T) {
			random, store := rand.New(rand.NewPCG(seed, 0)), &fakeStore{}
			start := func() *mistralrate.Transport {
				return mistralrate.NewTransport(script(costing(100)), mistralrate.WithStore(store))
			}
			replicas, calls := []*mistralrate.Transport{start(), start(), start()}, 0
			spend := func(transport *mistralrate.Transport, n int) { burst(t, transport, n); calls += n }
			someoneSpends := func() {
				for range random.IntN(4) {
					spend(append(replicas[:3:3], start())[random.IntN(4)], 1+random.IntN(9))
				}
			}
			for range 4 {
				older := store.backup()
				someoneSpends()
				spend(replicas[random.IntN(3)], 1) // a witness
				store.swap(older)
				someoneSpends()
				for _, i := range random.Perm(3) {
					spend(replicas[i], 1)
				}
				require.EqualValues(t, 100*calls, store.month(t))
			}
		})
	}
}

func TestAForgottenReplicaIsNotCountedTwice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &fakeStore{}
		start := func() *mistralrate.Transport {
			return mistralrate.NewTransport(script(costing(100)), mistralrate.WithStore(store))
		}
		quiet, busy := start(), start()
		burst(t, quiet, 5)
		for range 70 {
			burst(t, start(), 1)
			time.Sleep(20 * time.Second)
		}
		burst(t, busy, 1)
		burst(t, quiet, 1)
		burst(t, busy, 1)
		assert.EqualValues(t, 7800, store.month(t))
	})
}

func TestAPauseOutlastsAnOutageOfARequiredStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, base := &fakeStore{}, script(step{status: 429, headers: "retry-after: 60", takes: time.Second}, step{})
		start := func() *mistralrate.Transport {
			return mistralrate.NewTransport(base, mistralrate.WithStore(store), mistralrate.WithStoreRequired(), mistralrate.WithMaxRetries(0))
		}
		time.AfterFunc(500*time.Millisecond, func() { store.down.Store(true) })
		time.AfterFunc(1500*time.Millisecond, func() { store.down.Store(false) })
		do(start(), chat(t.Context(), "m"))
		time.Sleep(3 * time.Second)
		burst(t, start(), 1)
		assertBetween(t, base.sent()[1], 61*time.Second, 62*time.Second)
	})
}

func TestTheStoresClockMayJump(t *testing.T) {
	for _, jump := range []time.Duration{-year, -10 * time.Minute, 10 * time.Minute, year} {
		for _, how := range []string{"for good", "for one call", "for a newcomer's call"} {
			simulate(t, fmt.Sprint(jump, " ", how), func(t *testing.T) {
				store, base := &fakeStore{}, script(costing(100))
				start := func() *mistralrate.Transport {
					return limited(base, mistralrate.Limits{RequestsPerSecond: 0.1}, mistralrate.WithStore(store), mistralrate.WithMonthlyBudget(500))
				}
				a, b := start(), start()
				burst(t, a, 1)
				burst(t, b, 1)
				if store.jump.Store(int64(jump)); how == "for a newcomer's call" {
					burst(t, start(), 1)
				} else {
					burst(t, a, 1)
					assertBetween(t, base.sent()[2], 20*time.Second, 21*time.Second)
				}
				if how != "for good" {
					store.jump.Store(0)
				}
				burst(t, b, 1)
				burst(t, a, 1)
				assert.Less(t, time.Since(base.began), 41*time.Second)
				assert.EqualValues(t, 500, store.month(t))
				refused := refusal(t, do(start(), chat(t.Context(), "m")).err, mistralrate.ReasonMonthSpent)
				require.Less(t, refused.Wait, 31*24*time.Hour)
				time.Sleep(refused.Wait + 8*time.Hour)
				burst(t, start(), 1)
			})
		}
	}
}

func TestLimitsInForceOutlastOtherNames(t *testing.T) {
	skipIfShort(t)
	for name, c := range map[string]struct {
		answer step
		limits mistralrate.Limits
	}{
		"a rate":         {step{}, mistralrate.Limits{RequestsPerSecond: 1.0 / 60}},
		"tokens":         {costing(1000), mistralrate.Limits{TokensPerMinute: 1000}},
		"a pause":        {step{status: 429, headers: "retry-after: 60"}, mistralrate.Limits{}},
		"a learnt limit": {step{headers: pair("req-minute", 5, 0)}, mistralrate.Limits{}},
	} {
		simulate(t, name, func(t *testing.T) {
			base := script(c.answer, step{})
			transport := mistralrate.NewTransport(base, mistralrate.WithModelLimits("m", c.limits), mistralrate.WithMaxRetries(0))
			do(transport, chat(t.Context(), "m"))
			time.Sleep(time.Millisecond)
			for i := range 4200 {
				do(transport, chat(t.Context(), fmt.Sprint(i)))
			}
			assert.Less(t, len(transport.Stats().Quotas), 4100)
			burst(t, transport, 1)
			assert.GreaterOrEqual(t, time.Since(base.began), time.Minute)
		})
	}
}

func TestAQuotaInUseIsNotEvicted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{}, step{takes: 3 * time.Hour}, step{})
		transport := limited(base, mistralrate.Limits{MaxConcurrent: 1})
		burst(t, transport, 1)
		var long sync.WaitGroup
		long.Go(func() { burst(t, transport, 1) })
		time.Sleep(2 * time.Hour)
		assert.Equal(t, 1, onlyQuota(t, transport).InFlight)
		burst(t, transport, 1)
		assert.Equal(t, 3*time.Hour, base.sent()[2])
		long.Wait()
	})
}

func TestNewQuotasAreRefusedPastTheBound(t *testing.T) {
	skipIfShort(t)
	synctest.Test(t, func(t *testing.T) {
		transport := limited(roundTripFunc(func(*http.Request) (*http.Response, error) { return step{}.response(), nil }), oneASecond)
		for i := range quota.MaxQuotas {
			require.NoError(t, do(transport, chat(t.Context(), fmt.Sprint(i))).err)
		}
		_ = refusal(t, do(transport, chat(t.Context(), "m")).err, mistralrate.ReasonTooManyQuotas)
		succeed(t, transport, chat(t.Context(), "0"))
		burst(t, transport, 1)
	})
}

func TestAWipedStoreIsRestoredExactly(t *testing.T) {
	for name, story := range map[string]func(spend func(who string, calls int), wipe func()){
		"by a replica that had been forgotten": func(spend func(string, int), wipe func()) {
			spend("quiet", 50)
			time.Sleep(25 * time.Hour)
			spend("busy", 1)
			wipe()
			spend("quiet", 1)
		},
		"after many short commands": func(spend func(string, int), wipe func()) {
			spend("busy", 100)
			wipe()
			for i := range 90 {
				spend(fmt.Sprint(i), 1)
				time.Sleep(20 * time.Second)
			}
		},
	} {
		simulate(t, name, func(t *testing.T) {
			store, replicas, total := &fakeStore{}, map[string]*mistralrate.Transport{}, 0
			spend := func(who string, calls int) {
				if replicas[who] == nil {
					replicas[who] = mistralrate.NewTransport(script(costing(100)), mistralrate.WithStore(store))
				}
				burst(t, replicas[who], calls)
				total += 100 * calls
			}
			story(spend, func() { store.swap(nil) })
			spend("busy", 1)
			assert.EqualValues(t, total, store.month(t))
		})
	}
}

func TestAPauseOutlastsARollback(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, base := &fakeStore{}, script(step{}, step{status: 429, headers: "retry-after: 60"}, step{})
		transport := mistralrate.NewTransport(base, mistralrate.WithStore(store), mistralrate.WithMaxRetries(0))
		burst(t, transport, 1)
		older := store.backup()
		do(transport, chat(t.Context(), "m"))
		store.swap(older)
		burst(t, transport, 1)
		assert.GreaterOrEqual(t, base.sent()[2]-base.sent()[1], time.Minute)
	})
}

func TestAJumpAcrossTheMonthsEndErasesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(30 * 24 * time.Hour)
		store := &fakeStore{}
		transport := mistralrate.NewTransport(script(costing(100)), mistralrate.WithStore(store))
		burst(t, transport, 3)
		store.jump.Store(int64(17*time.Hour - time.Minute))
		time.Sleep(2 * time.Minute)
		burst(t, transport, 1)
		store.jump.Store(0)
		burst(t, transport, 1)
		assert.EqualValues(t, 500, store.month(t))
		time.Sleep(24 * time.Hour)
		assert.Zero(t, store.month(t))
	})
}

func TestAnOpenBodyDoesNotHangTheBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(script(costing(10)), mistralrate.WithMonthlyBudget(400))
		resp, err := transport.RoundTrip(chat(t.Context(), "m"))
		require.NoError(t, err)
		succeed(t, transport, chat(within(t, time.Minute), "other"))
		require.NoError(t, resp.Body.Close())
	})
}

func TestFlushShowsANewcomerTheBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opts := []mistralrate.Option{mistralrate.WithStore(&fakeStore{}), mistralrate.WithMonthlyBudget(1000)}
		burst(t, mistralrate.NewTransport(script(costing(100)), opts...), 2)
		newcomer := mistralrate.NewTransport(nil, opts...)
		require.NoError(t, newcomer.Flush(t.Context()))
		assert.EqualValues(t, 200, newcomer.Stats().MonthTokens)
	})
}
