package behaviour_test

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// These tests put users, whose calls have a short deadline, beside a backlog.

const roomKept = "room kept for others"

// A windowCase is a limit with a window that lets about 60 calls of 1,000 tokens through in a minute.
type windowCase struct {
	learnt     []mistraltest.Limit
	configured mistralrate.Limits
}

func windowCases() map[string]windowCase {
	learnt := func(resource mistraltest.Resource, limit int64, law mistraltest.Law) windowCase {
		return windowCase{learnt: []mistraltest.Limit{{Resource: resource, Max: limit, Law: law}}}
	}
	return map[string]windowCase{
		"requests":            learnt(mistraltest.Requests, 60, mistraltest.CalendarFixed),
		"requests that roll":  learnt(mistraltest.Requests, 60, mistraltest.Rolling),
		"tokens":              learnt(mistraltest.Tokens, 60_000, mistraltest.CalendarWeighted),
		"tokens that reset":   learnt(mistraltest.Tokens, 60_000, mistraltest.AnchoredFixed),
		"a configured minute": {configured: mistralrate.Limits{TokensPerMinute: 60_000}},
	}
}

// A caller marks its calls with a priority or a tenant.
type caller func(context.Context) context.Context

func atPriority(p mistralrate.Priority) caller {
	return func(ctx context.Context) context.Context { return mistralrate.ContextWithPriority(ctx, p) }
}

func ofTenant(name string) caller {
	return func(ctx context.Context) context.Context { return mistralrate.ContextWithTenant(ctx, name) }
}

// request returns a call of 1,000 tokens.
func (c caller) request(ctx context.Context) *http.Request { return sized(c(ctx), 1000, 4) }

// lostVisits sends a call with a deadline of 15 s after each gap, and returns the indexes of those that were lost.
func (c caller) lostVisits(t *testing.T, transport http.RoundTripper, visits int, gap time.Duration) (lost []int) {
	t.Helper()
	for i := range visits {
		next := time.Now().Add(gap)
		if do(transport, c.request(within(t, 15*time.Second))).status != http.StatusOK {
			lost = append(lost, i)
		}
		time.Sleep(time.Until(next))
	}
	return lost
}

// onEachWindow runs test under each limit, with one transport for users and one for a backlog.
// They are the same transport, or else replicas on a store.
func onEachWindow(t *testing.T, store bool, test func(t *testing.T, users, backlog *mistralrate.Transport)) {
	t.Helper()
	for name, c := range windowCases() {
		simulate(t, fmt.Sprint(name, ", store ", store), func(t *testing.T) {
			var shared mistralrate.Store
			if store {
				shared = &fakeStore{}
			}
			replicas := replicasOn(shared, 2, takingASecond(c.learnt), mistralrate.WithLimits(c.configured))
			test(t, replicas[0], replicas[1])
		})
	}
}

func TestNoUserIsLostBesideALowPriorityBatch(t *testing.T) {
	skipIfShort(t)
	for _, workers := range []int{1, 16, 500} {
		onEachWindow(t, false, func(t *testing.T, users, batch *mistralrate.Transport) {
			defer keepBusy(t, batch, workers, atPriority(mistralrate.PriorityLow).request)()
			time.Sleep(10 * time.Second)
			assert.Empty(t, atPriority(mistralrate.PriorityHigh).lostVisits(t, users, 3, time.Minute), "%d workers", workers)
		})
	}
}

func TestABatchWithTooShortATimeoutStillLeavesRoom(t *testing.T) {
	skipIfShort(t)
	for _, priority := range []mistralrate.Priority{mistralrate.PriorityLow, mistralrate.PriorityNormal} {
		onEachWindow(t, false, func(t *testing.T, users, batch *mistralrate.Transport) {
			user := atPriority(mistralrate.PriorityHigh)
			succeed(t, users, user.request(t.Context()))
			var running sync.WaitGroup
			defer running.Wait()
			running.Go(func() {
				request := func(ctx context.Context, _ int) *http.Request { return atPriority(priority).request(ctx) }
				job{calls: 700, workers: 64, timeout: 20 * time.Second, request: request}.run(t, batch)
			})
			time.Sleep(25 * time.Second)
			assert.Empty(t, user.lostVisits(t, users, 6, 31*time.Second), "priority %d", priority)
		})
	}
}

func TestAnOversizedPoolOfLowPriorityLeavesRoomUnderASmallLimit(t *testing.T) {
	skipIfShort(t)
	simulate(t, "", func(t *testing.T) {
		transport := mistralrate.NewTransport(takingASecond(mistraltest.PerMinute(20, 1e9)))
		user := atPriority(mistralrate.PriorityHigh)
		succeed(t, transport, user.request(t.Context()))
		var running sync.WaitGroup
		defer running.Wait()
		running.Go(func() {
			request := func(ctx context.Context, _ int) *http.Request {
				return atPriority(mistralrate.PriorityLow).request(ctx)
			}
			job{calls: 400, workers: 16, timeout: 30 * time.Second, request: request}.run(t, transport)
		})
		assert.Empty(t, user.lostVisits(t, transport, 30, 13*time.Second))
	})
}

func TestALowPriorityBurstThatFitsMeetsItsDeadline(t *testing.T) {
	simulate(t, "", func(t *testing.T) {
		request := func(ctx context.Context, _ int) *http.Request {
			return atPriority(mistralrate.PriorityLow).request(ctx)
		}
		burst := job{calls: 55, workers: 55, timeout: 20 * time.Second, request: request}
		assert.Zero(t, burst.run(t, mistralrate.NewTransport(takingASecond(mistraltest.PerMinute(60, 1e9)))).lost)
	})
}

func TestUsersWhoComeAnHourApartFindRoomBesideABatch(t *testing.T) {
	skipIfShort(t)
	onEachWindow(t, false, func(t *testing.T, users, batch *mistralrate.Transport) {
		defer keepBusy(t, batch, 16, atPriority(mistralrate.PriorityLow).request)()
		time.Sleep(15 * time.Minute)
		assert.Greater(t, onlyQuota(t, batch).Requests, int64(15*60*0.9), "the batch uses the quota")
		user := atPriority(mistralrate.PriorityNormal)
		assert.Empty(t, user.lostVisits(t, users, 1, time.Hour+20*time.Second))
		assert.Empty(t, user.lostVisits(t, users, 1, 0))
	})
}

func TestALowPriorityBurstLeavesRoomBeforeAnyLimitIsKnown(t *testing.T) {
	simulate(t, "", func(t *testing.T) {
		transport := mistralrate.NewTransport(mistraltest.NewServer(mistraltest.Config{
			Limits: mistraltest.PerMinute(60, 1e9),
			Reply:  func(mistraltest.Call) mistraltest.Reply { return mistraltest.Reply{Duration: 8 * time.Second} },
		}))
		defer keepBusy(t, transport, 200, atPriority(mistralrate.PriorityLow).request)()
		time.Sleep(10 * time.Second)
		assert.Empty(t, atPriority(mistralrate.PriorityNormal).lostVisits(t, transport, 1, 0))
	})
}

func TestOnlyAUsersFirstCallIsLostBesideABacklog(t *testing.T) {
	skipIfShort(t)
	normal, high := atPriority(mistralrate.PriorityNormal), atPriority(mistralrate.PriorityHigh)
	for name, c := range map[string]struct {
		backlog, user caller
		workers       int
		store         bool
	}{
		"of normal priority":          {backlog: normal, user: high, workers: 16},
		"on another replica":          {backlog: normal, user: high, workers: 16, store: true},
		"of another tenant":           {backlog: ofTenant("flood"), user: ofTenant("light"), workers: 200},
		"of calls that can wait":      {backlog: normal, user: normal, workers: 200},
		"that can wait, on a replica": {backlog: normal, user: normal, workers: 16, store: true},
	} {
		t.Run(name, func(t *testing.T) {
			onEachWindow(t, c.store, func(t *testing.T, users, backlog *mistralrate.Transport) {
				defer keepBusy(t, backlog, c.workers, c.backlog.request)()
				time.Sleep(20 * time.Second)
				assert.Subset(t, []int{0}, c.user.lostVisits(t, users, 4, 67*time.Second))
				time.Sleep(8 * time.Minute)
				assert.Empty(t, c.user.lostVisits(t, users, 1, 0), "nine minutes after the last")
			})
		})
	}
}

func TestALightTenantFindsRoomBesideSeveralFloods(t *testing.T) {
	skipIfShort(t)
	for floods, workers := range map[int]int{2: 16, 8: 4} {
		onEachWindow(t, false, func(t *testing.T, users, backlog *mistralrate.Transport) {
			for i := range floods {
				defer keepBusy(t, backlog, workers, ofTenant(fmt.Sprint("flood ", i)).request)()
			}
			time.Sleep(65 * time.Second)
			// The user has no timeout, for which the floods would leave room in any case.
			light := caller(func(ctx context.Context) context.Context {
				return mistralrate.ContextWithMaxWait(ofTenant("light")(ctx), 5*time.Second)
			})
			do(users, light.request(t.Context()))
			time.Sleep(time.Minute)
			for range 15 {
				succeed(t, users, light.request(t.Context()))
				time.Sleep(23 * time.Second)
			}
		})
	}
}

func TestABacklogStopsLeavingRoomTenMinutesAfterTheLastUser(t *testing.T) {
	for gap, took := range map[time.Duration][2]time.Duration{
		9 * time.Minute:  {40 * time.Second, 45 * time.Second}, // Half at once, and 20 at half the pace.
		11 * time.Minute: {time.Second, 3 * time.Second},
	} {
		simulate(t, gap.String(), func(t *testing.T) {
			transport := mistralrate.NewTransport(takingASecond(mistraltest.PerMinute(60, 1e9)))
			assert.Empty(t, atPriority(mistralrate.PriorityHigh).lostVisits(t, transport, 1, gap+time.Second))
			began := time.Now()
			burst(t, transport, 51)
			assertBetween(t, time.Since(began), took[0], took[1])
		})
	}
}

func TestALightTenantTakesTheRoomThatAFloodIsKeptFrom(t *testing.T) {
	simulate(t, "", func(t *testing.T) {
		tracer, spans := tracing(t)
		transport := mistralrate.NewTransport(takingASecond(mistraltest.PerMinute(120, 60_000)), tracer)
		light := ofTenant("light")
		succeed(t, transport, light.request(t.Context()))
		defer keepBusy(t, transport, 40, ofTenant("flood").request)()
		time.Sleep(10*time.Second + time.Second/2)
		assert.Equal(t, roomKept, onlyQuota(t, transport).WaitingFor)

		began := time.Now()
		var calls sync.WaitGroup
		for range 4 {
			calls.Go(func() { succeed(t, transport, light.request(t.Context())) })
		}
		calls.Wait()
		assert.Less(t, time.Since(began), 1500*time.Millisecond)

		var waits []string
		for _, span := range spans.Ended() {
			waits = append(waits, fmt.Sprint(texts(span.Attributes())))
		}
		assert.Contains(t, fmt.Sprint(waits), roomKept)
	})
}

func TestALoneBatchOfLowPriorityUsesAHighLimit(t *testing.T) {
	skipIfShort(t)
	for name, c := range map[string]windowCase{
		"requests":            {learnt: mistraltest.PerMinute(1200, 1e9)},
		"requests that roll":  {learnt: []mistraltest.Limit{{Resource: mistraltest.Requests, Max: 1200, Law: mistraltest.Rolling}}},
		"tokens":              {learnt: mistraltest.PerMinute(1e4, 1_200_000)},
		"a configured minute": {configured: mistralrate.Limits{TokensPerMinute: 1_200_000}},
	} {
		simulate(t, name, func(t *testing.T) {
			server := takingASecond(c.learnt)
			defer keepBusy(t, limited(server, c.configured), 100, atPriority(mistralrate.PriorityLow).request)()
			time.Sleep(3 * time.Minute)
			assert.Greater(t, server.Counts().Served, 3*1200*93/100)
		})
	}
}
