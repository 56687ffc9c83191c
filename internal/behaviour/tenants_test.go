package behaviour_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

func tenantsOf(t *testing.T, transport *mistralrate.Transport) map[string]mistralrate.TenantStats {
	t.Helper()
	byName := map[string]mistralrate.TenantStats{}
	for _, tenant := range onlyQuota(t, transport).Tenants {
		byName[tenant.Name] = tenant
	}
	return byName
}

func asTenant(name string, tokens int) func(context.Context) *http.Request {
	return func(ctx context.Context) *http.Request {
		return sized(mistralrate.ContextWithTenant(ctx, name), tokens, 4)
	}
}

func TestTwoBacklogsGetHalfOfWhateverLimitsThem(t *testing.T) {
	skipIfShort(t)
	tokens := func(s mistralrate.TenantStats) int64 { return s.Tokens }
	calls := func(s mistralrate.TenantStats) int64 { return s.Calls }
	for name, c := range map[string]struct {
		learnt     []mistraltest.Limit
		configured mistralrate.Limits
		measure    func(mistralrate.TenantStats) int64
	}{
		"tokens":                {learnt: mistraltest.PerMinute(1e4, 100_000), measure: tokens},
		"configured tokens":     {configured: mistralrate.Limits{TokensPerMinute: 100_000}, measure: tokens},
		"tokens that roll":      {learnt: []mistraltest.Limit{{Resource: mistraltest.Tokens, Max: 100_000, Law: mistraltest.Rolling}}, measure: tokens},
		"tokens, beside a rate": {mistraltest.PerMinute(1e4, 100_000), mistralrate.Limits{RequestsPerSecond: 5}, tokens},
		"requests":              {learnt: mistraltest.PerMinute(60, 1e9), measure: calls},
		"a configured rate":     {configured: oneASecond, measure: calls},
		"concurrency":           {configured: mistralrate.Limits{MaxConcurrent: 2}, measure: calls},
	} {
		for _, workers := range [][2]int{{40, 4}, {4, 40}} {
			simulate(t, fmt.Sprint(name, workers), func(t *testing.T) {
				transport := limited(takingASecond(c.learnt), c.configured)
				defer keepBusy(t, transport, workers[0], asTenant("large", 5000))()
				defer keepBusy(t, transport, workers[1], asTenant("small", 500))()
				time.Sleep(90 * time.Second) // The opening burst goes to whoever has more workers, since nobody waits yet.
				before := tenantsOf(t, transport)
				time.Sleep(7 * time.Minute)
				got := tenantsOf(t, transport)
				spent := func(name string) float64 { return float64(c.measure(got[name]) - c.measure(before[name])) }
				large, small := spent("large"), spent("small")
				assert.InDelta(t, 0.5, large/(large+small), 0.05)
			})
		}
	}
}

func TestATenantWhoIsAloneGetsAllOfTheQuota(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(takingASecond(mistraltest.PerMinute(60, 1e9)))
		succeed(t, transport, asTenant("gone", 10)(t.Context()))
		defer keepBusy(t, transport, 20, asTenant("alone", 10))()
		time.Sleep(5*time.Minute - 2*time.Second)
		assert.InDelta(t, 299, tenantsOf(t, transport)["alone"].Calls, 3)
	})
}

func TestALightTenantNeverWaitsBehindAFlood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(takingASecond(mistraltest.PerMinute(60, 1e9)))
		var (
			flood sync.WaitGroup
			waits []time.Duration
		)
		for range 600 {
			flood.Go(func() { succeed(t, transport, asTenant("flood", 10)(t.Context())) })
		}
		for range 20 {
			time.Sleep(17 * time.Second)
			began := time.Now()
			succeed(t, transport, asTenant("light", 10)(t.Context()))
			waits = append(waits, time.Since(began)-time.Second)
		}
		assert.Less(t, waits[0], time.Minute, "the flood has spent the first window")
		assert.Less(t, mean(waits[1:]), 3*time.Second)
		flood.Wait()
	})
}

func TestATenantsBadInputsDoNotLockOthersOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		healthy := takingASecond(mistraltest.PerMinute(1e4, 20_000))
		transport := mistralrate.NewTransport(roundTripFunc(func(req *http.Request) (*http.Response, error) {
			if req.Header.Get("Bad") != "" {
				return script(unavailable).RoundTrip(req)
			}
			return healthy.RoundTrip(req)
		}))
		var bad sync.WaitGroup
		defer bad.Wait()
		time.AfterFunc(90*time.Second, func() {
			for range 300 {
				req := asTenant("bad", 1000)(t.Context())
				req.Header.Set("Bad", "yes")
				bad.Go(func() { do(transport, req) })
			}
		})
		good := job{calls: 100, workers: 2, request: func(ctx context.Context, _ int) *http.Request { return asTenant("good", 1000)(ctx) }}
		got := good.run(t, transport)
		assert.Zero(t, got.lost)
		assert.Less(t, got.slowest, 90*time.Second)
	})
}

func TestPriorityComesBeforeFairness(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{})
		transport := limited(base, oneASecond)
		busy, idle := mistralrate.ContextWithTenant(t.Context(), "busy"), mistralrate.ContextWithTenant(t.Context(), "idle")
		enqueue(transport, append(repeat(idle, mistralrate.PriorityLow, 3), repeat(busy, mistralrate.PriorityNormal, 3)...)).Wait()
		assert.Equal(t, []int64{0, 3, 4, 5, 1, 2}, order(base))
	})
}

func TestAFullQueueRefusesTheTenantWithMostInIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := limited(script(step{}), oneASecond, mistralrate.WithMaxQueue(10))
		var (
			calls   sync.WaitGroup
			mu      sync.Mutex
			refused = map[string]int{}
		)
		for _, name := range strings.Fields(strings.Repeat("flood ", 11) + "a b a flood") {
			calls.Go(func() {
				if e, ok := errors.AsType[*mistralrate.RefusedError](do(transport, asTenant(name, 10)(t.Context())).err); ok {
					assert.Equal(t, mistralrate.ReasonQueueFull, e.Reason)
					mu.Lock()
					defer mu.Unlock()
					refused[name]++
				}
			})
			synctest.Wait()
		}
		calls.Wait()
		assert.Equal(t, map[string]int{"flood": 4}, refused)
	})
}

func TestATenantShowsInStatsAndSpansAlone(t *testing.T) {
	simulate(t, "acme", func(t *testing.T) {
		tracer, spans := tracing(t)
		meter, metrics := metering(t)
		store := &fakeStore{}
		transport := limited(script(costing(40)), oneASecond, tracer, meter, mistralrate.WithStore(store))
		burst(t, transport, 1)
		assert.Empty(t, onlyQuota(t, transport).Tenants)
		for range 2 {
			succeed(t, transport, chat(mistralrate.ContextWithTenant(t.Context(), "acme"), "m"))
		}
		acme := tenantsOf(t, transport)["acme"]
		assert.Equal(t, [2]int64{2, 80}, [2]int64{acme.Calls, acme.Tokens})
		assert.InDelta(t, 2, acme.WaitSeconds, 0.2)
		assert.Equal(t, "acme", texts(last(spans).Attributes())["mistralrate.tenant"])
		assert.NotContains(t, fmt.Sprint(metrics()), "acme")
		assert.NotContains(t, fmt.Sprintf("%s", store.backup()), "acme")
	})
}

func TestTenantsAndTheirNamesAreBounded(t *testing.T) {
	skipIfShort(t)
	transport := mistralrate.NewThrottle(roundTripFunc(func(*http.Request) (*http.Response, error) { return step{}.response(), nil }))
	for i := range 12_000 {
		succeed(t, transport, chat(mistralrate.ContextWithTenant(t.Context(), strconv.Itoa(i)+"\n"+strings.Repeat("x", 1000)), "m"))
	}
	tenants := onlyQuota(t, transport).Tenants
	require.Len(t, tenants, 10_000)
	assert.LessOrEqual(t, len(tenants[0].Name), 256+len("\ufffd"))
	assert.NotContains(t, tenants[0].Name, "\n")
}
