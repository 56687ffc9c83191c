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

// hiding returns a server whose calls take 2 s, and whose headers show a wide limit and not the hidden one.
func hiding(hidden mistraltest.Limit) *recorder {
	return hidingBehind(hidden, func(int) time.Duration { return 2 * time.Second })
}

// hidingBehind is like hiding, but each call takes a time that depends on its number.
func hidingBehind(hidden mistraltest.Limit, takes func(call int) time.Duration) *recorder {
	return record(mistraltest.NewServer(mistraltest.Config{
		Limits:       append(mistraltest.PerMinute(3000, 10_000_000), hidden),
		NetworkDelay: 25 * time.Millisecond,
		Reply: func(c mistraltest.Call) mistraltest.Reply {
			reply := mistraltest.DefaultReply(c)
			reply.Duration = takes(c.Number)
			return reply
		},
	}))
}

// hiddenLimits each let through three calls of 2 s in a second.
var hiddenLimits = map[string]struct {
	limit     mistraltest.Limit
	resource  string
	size      float64
	queueSpan string
}{
	"in flight": {
		mistraltest.Limit{Resource: mistraltest.InFlight, Max: 6},
		"concurrency", 6, "queue inferred concurrency",
	},
	"per second": {
		mistraltest.Limit{Resource: mistraltest.Requests, Max: 3, Window: time.Second, Law: mistraltest.Rolling, Hidden: true},
		"requests", 3, "queue inferred requests per second",
	},
}

func TestAHiddenLimitIsLearntAndShown(t *testing.T) {
	const calls, best = 360, 2 * time.Minute
	for name, c := range hiddenLimits {
		simulate(t, name, func(t *testing.T) {
			provider, spans := tracing(t)
			base := hiding(c.limit)
			transport := mistralrate.NewTransport(base, provider)
			got := job{calls: calls, workers: 32}.run(t, transport)
			assert.Zero(t, got.lost)
			assert.Less(t, got.took, best*5/4)
			assert.Less(t, len(base.sent()), calls+calls/20)

			inferred := map[string]float64{}
			for _, limit := range onlyQuota(t, transport).Limits {
				if limit.Source == "inferred" {
					inferred[limit.Resource] = limit.Limit
				}
			}
			assert.InDelta(t, c.size, inferred[c.resource], 1, "it may be trying one more")
			names := map[string]int{}
			for _, span := range spans.Ended() {
				names[span.Name()]++
			}
			assert.Greater(t, names[c.queueSpan], calls/2)
		})
	}
}

func TestAFleetSharesAHiddenLimit(t *testing.T) {
	skipIfShort(t)
	const calls, best = 360, 2 * time.Minute
	for name, c := range hiddenLimits {
		simulate(t, name, func(t *testing.T) {
			base := hiding(c.limit)
			store := mistralrate.WithStore(&fakeStore{})
			replicas := make([]http.RoundTripper, 4)
			for i := range replicas {
				replicas[i] = mistralrate.NewTransport(base, store)
			}
			got := job{calls: calls, workers: 32}.run(t, replicas...)
			assert.Zero(t, got.lost)
			assert.Less(t, got.took, best*5/4)
			assert.Less(t, len(base.sent()), calls+calls/20)
		})
	}
}

func TestStray429sAreNoHiddenLimit(t *testing.T) {
	skipIfShort(t)
	bare := step{status: 429, takes: lag}
	for _, share := range []float64{0.02, 0.05, 0.1, 0.2} {
		simulate(t, fmt.Sprint("arrivals, ", share), func(t *testing.T) {
			transport := mistralrate.NewTransport(failingAShare(share, bare))
			assert.Zero(t, arrivals(transport, 3000, time.Second/10, func() context.Context { return within(t, 30*time.Second) }))
		})
		simulate(t, fmt.Sprint("a pool, ", share), func(t *testing.T) {
			pool := job{calls: 3000, workers: 16}
			plain := pool.run(t, mistralrate.NewRetry(failingAShare(share, bare)))
			got := pool.run(t, mistralrate.NewTransport(failingAShare(share, bare)))
			assert.Zero(t, got.lost)
			assert.Less(t, got.took, plain.took*3/2)
		})
	}
}

func TestOneWorkerTooManyLearnsTheLimit(t *testing.T) {
	simulate(t, "seven workers and six slots", func(t *testing.T) {
		oneToNineSeconds := func(call int) time.Duration { return time.Duration(1000+call*7919%8000) * time.Millisecond }
		base := hidingBehind(hiddenLimits["in flight"].limit, oneToNineSeconds)
		assert.Zero(t, job{calls: 300, workers: 7}.run(t, mistralrate.NewTransport(base)).lost)
		assert.Less(t, len(base.sent()), 300+300/10)
	})
}

func TestABurstDoesNotStampedeIntoAHiddenLimit(t *testing.T) {
	for name, c := range hiddenLimits {
		simulate(t, name, func(t *testing.T) {
			// The first answers come at once, and their headers show room for every call.
			base := hidingBehind(c.limit, func(call int) time.Duration { return min(time.Duration(call)*lag, 2*time.Second) })
			transport := mistralrate.NewTransport(base)
			burst(t, transport, 300)
			time.Sleep(time.Hour) // The caps are forgotten.
			burst(t, transport, 300)
			assert.Less(t, len(base.sent()), 600+600/5)
		})
	}
}

func TestModelsTakeTurnsUnderALimitThatTheyShare(t *testing.T) {
	skipIfShort(t)
	for name, limit := range map[string]mistraltest.Limit{
		"two in flight": {Resource: mistraltest.InFlight, Max: 2, AllModels: true},
		"one a second":  {Resource: mistraltest.Requests, Max: 1, Window: time.Second, Law: mistraltest.Rolling, Hidden: true, AllModels: true},
	} {
		simulate(t, name, func(t *testing.T) {
			base := hiding(limit)
			transport := mistralrate.NewTransport(base)
			var calls sync.WaitGroup
			for i := range 400 {
				calls.Go(func() { succeed(t, transport, chat(t.Context(), fmt.Sprint("m", i%5))) })
			}
			calls.Wait()
			const best = 400 * time.Second
			assert.Less(t, time.Since(base.began), best*3/2)
		})
	}
}
