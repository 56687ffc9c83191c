package behaviour_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

// These tests check the table with which docs/failures.md opens.

// assertLoneAttempts checks when a lone call was sent, given the attempts that the table has for its
// failure. With nothing served, a call that gets 5 also keeps trying for 15 s, and one that gets 3 for 2 s.
func assertLoneAttempts(t *testing.T, sent []time.Duration, attempts int) {
	t.Helper()
	keepsTrying := map[int]time.Duration{3: 2 * time.Second, 5: 15 * time.Second}[attempts]
	require.GreaterOrEqual(t, len(sent), attempts)
	age := func(i int) time.Duration { return sent[i] - sent[0] }
	assert.GreaterOrEqual(t, age(len(sent)-1), keepsTrying, "it gave up early")
	if len(sent) > attempts {
		assert.Less(t, age(len(sent)-2), keepsTrying, "it went on too long")
	}
}

// overAKnownHost returns a transport whose host has answered it once, on another quota. That call does not reach base.
func overAKnownHost(t *testing.T, base http.RoundTripper, opts ...mistralrate.Option) *mistralrate.Transport {
	t.Helper()
	transport := mistralrate.NewTransport(roundTripFunc(func(req *http.Request) (*http.Response, error) {
		if req.Method == http.MethodGet {
			return step{}.response(), nil
		}
		return base.RoundTrip(req)
	}), opts...)
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, host+"/v1/models", nil)
	require.NoError(t, err)
	succeed(t, transport, req)
	return transport
}

func TestTheMoreCallsFailTheLongerTheyKeepTrying(t *testing.T) {
	const longestBackoff = 8 * time.Second
	for _, c := range []struct {
		status, calls int
		until         time.Duration
	}{
		{503, 1, 15 * time.Second}, {503, 2, time.Minute}, {503, 3, 4 * time.Minute},
		{500, 1, 2 * time.Second}, {500, 4, 16 * time.Second}, {500, 6, 64 * time.Second}, {500, 9, 4 * time.Minute},
	} {
		for _, layers := range []string{"whole", "retry"} {
			simulate(t, fmt.Sprint(layers, c), func(t *testing.T) {
				base := script(step{status: c.status, takes: lag})
				crowd(t.Context(), constructors[layers](base), c.calls)
				assertBetween(t, time.Since(base.began), c.until, c.until+2*longestBackoff)
			})
		}
	}
	simulate(t, "four calls", func(t *testing.T) {
		base := script(unavailable)
		crowd(t.Context(), mistralrate.NewTransport(base), 4)
		assertBetween(t, time.Since(base.began), 10*time.Minute-2*longestBackoff, 10*time.Minute+2*lag)
	})
}

func TestFailuresDaysApartAreNoOutage(t *testing.T) {
	simulate(t, "503s", func(t *testing.T) {
		transport := mistralrate.NewTransport(script(unavailable))
		for range 5 {
			began := time.Now()
			do(transport, chat(t.Context(), "m"))
			assertBetween(t, time.Since(began), 15*time.Second, 30*time.Second)
			time.Sleep(24 * time.Hour)
		}
	})
}

func TestARetryThatWorksGivesOtherCalls30Attempts(t *testing.T) {
	skipIfShort(t)
	broken := step{status: 500, takes: lag}
	for name, c := range map[string]struct {
		others, own step
		attempts    int
	}{
		"503s after 503s": {unavailable, unavailable, 30},
		"503s after 500s": {broken, unavailable, 30},
		"500s after 500s": {broken, broken, 30},
		"500s after 503s": {unavailable, broken, 3},
	} {
		simulate(t, name, func(t *testing.T) {
			var own, others atomic.Int32
			quick := step{headers: served.headers, takes: lag}
			transport := mistralrate.NewTransport(answering(func(body string, _ time.Duration) step {
				if strings.Contains(body, "bad") {
					own.Add(1)
					return c.own
				}
				if others.Add(1)%50 == 1 {
					return c.others
				}
				return quick
			}))
			burst(t, transport, 1)
			ctx, stop := context.WithCancel(t.Context())
			var workers sync.WaitGroup
			for range 3 {
				workers.Go(func() {
					for ctx.Err() == nil {
						do(transport, chat(ctx, "m"))
					}
				})
			}
			do(transport, say(t.Context(), "bad"))
			stop()
			workers.Wait()
			assert.EqualValues(t, c.attempts, own.Load())
		})
	}
}

func TestALoneCallHearsOfEndless429sWithinFourMinutes(t *testing.T) {
	for name, failure := range map[string]step{
		"bare":          {status: 429, takes: lag},
		"capacity":      overloaded,
		"a spent limit": {status: 429, headers: pair("req-minute", 60, 0), takes: lag},
		"Retry-After":   {status: 429, headers: "retry-after: 50", takes: lag},
	} {
		for _, layers := range []string{"whole", "retry"} {
			simulate(t, name+", "+layers, func(t *testing.T) {
				base := script(failure)
				assert.Equal(t, 429, do(constructors[layers](base), chat(t.Context(), "m")).status)
				assertBetween(t, time.Since(base.began), 2*time.Minute, 4*time.Minute)
				assert.LessOrEqual(t, len(base.sent()), 30)
			})
		}
	}
}

func TestMaxOutageHoldsBeforeTheBreakerOpens(t *testing.T) {
	for name, c := range map[string]struct {
		failure step
		limits  mistralrate.Limits
		most    time.Duration
	}{
		"on the free tier":   {unavailable, mistralrate.FreeTier(), 67 * time.Second},
		"with bare 429s":     {step{status: 429, takes: lag}, mistralrate.FreeTier(), 67 * time.Second},
		"one call at a time": {step{status: 502, takes: 10 * time.Second}, mistralrate.Limits{MaxConcurrent: 1}, 77 * time.Second},
		"with slow 504s":     {step{status: 504, takes: 30 * time.Second}, mistralrate.Limits{}, 93 * time.Second},
	} {
		simulate(t, name, func(t *testing.T) {
			base := script(c.failure)
			crowd(t.Context(), limited(base, c.limits, mistralrate.WithMaxOutage(time.Minute)), 20)
			assertBetween(t, time.Since(base.began), time.Minute, c.most)
		})
	}
	simulate(t, "but one slow failure is no outage", func(t *testing.T) {
		base := script(step{status: 504, takes: 2 * time.Minute}, served)
		burst(t, limited(base, mistralrate.Limits{MaxConcurrent: 1}, mistralrate.WithMaxOutage(time.Minute)), 20)
	})
}

func TestNoAttemptFollowsTheSDKsTimeout(t *testing.T) {
	for name, failure := range map[string]step{
		"capacity":    {status: 429, body: overloaded.body},
		"Retry-After": {status: 503, headers: "retry-after: 5"},
	} {
		for _, layers := range []string{"whole", "retry"} {
			simulate(t, name+", "+layers, func(t *testing.T) {
				failure.takes = 2200 * time.Millisecond
				base := script(failure)
				req := chat(t.Context(), "m")
				req.Header.Set("X-Stainless-Timeout", "2")
				assert.Equal(t, failure.status, do(constructors[layers](base, toSpare), req).status)
				assert.Len(t, base.sent(), 1)
			})
		}
	}
}

func TestOnlyAPromptThatMayNotFitIsTooLarge(t *testing.T) {
	const azure = "x-ratelimit-limit-tokens: 1000; x-ratelimit-remaining-tokens: 1000"
	for name, headers := range map[string]string{
		"an untouched minute": pair("tokens-minute", 1000, 1000),
		"only a month":        pair("tokens-month", 1_000_000, 1000),
		"an untouched bucket": azure,
	} {
		for prompt, status := range map[string]int{"hi": 200, strings.Repeat("word ", 700): 429} {
			simulate(t, fmt.Sprint(name, ", ", len(prompt)), func(t *testing.T) {
				base := script(step{status: 429, headers: headers}, served)
				assert.Equal(t, status, do(mistralrate.NewTransport(base), say(t.Context(), prompt)).status)
			})
		}
	}
}

func TestARouteThatFailsDoesNotHoldAnother(t *testing.T) {
	for _, workers := range []int{8, 200} {
		simulate(t, fmt.Sprint(workers, " workers"), func(t *testing.T) {
			transport := mistralrate.NewTransport(answering(func(body string, _ time.Duration) step {
				if strings.Contains(body, "inputs") {
					return step{status: 500, takes: lag}
				}
				return served
			}))
			ctx, stop := context.WithCancel(t.Context())
			var conversations sync.WaitGroup
			for range workers {
				conversations.Go(func() {
					for ctx.Err() == nil {
						do(transport, post(ctx, host+"/v1/conversations", `{"model":"m","inputs":"hi"}`))
					}
				})
			}
			time.Sleep(time.Minute)
			assert.Zero(t, arrivals(transport, 8, 40*time.Second, func() context.Context { return within(t, 30*time.Second) }))
			stop()
			conversations.Wait()
		})
	}
}

func TestAContextStandsInForTheOptions(t *testing.T) {
	for _, c := range []struct{ option, call int }{{0, 3}, {9, 0}, {9, 1}} {
		simulate(t, fmt.Sprint("retries ", c), func(t *testing.T) {
			base := script(unavailable)
			transport := mistralrate.NewTransport(base, mistralrate.WithMaxRetries(c.option))
			do(transport, chat(mistralrate.ContextWithMaxRetries(t.Context(), c.call), "m"))
			assert.Len(t, base.sent(), c.call+1)
		})
	}
	slow := mistralrate.Limits{RequestsPerSecond: 0.1}
	simulate(t, "a shorter wait", func(t *testing.T) {
		base := script(step{})
		transport := limited(base, slow)
		job := enqueue(transport, repeat(t.Context(), 0, 5))
		_ = refusal(t, do(transport, chat(mistralrate.ContextWithMaxWait(t.Context(), time.Second), "m")).err, mistralrate.ReasonWaitTooLong)
		assert.Less(t, time.Since(base.began), time.Second)
		job.Wait()
		assert.Len(t, base.sent(), 5)
	})
	simulate(t, "a Retry-After beyond the wait", func(t *testing.T) {
		base := script(step{status: 503, headers: "retry-after: 60"})
		assert.Equal(t, 503, do(mistralrate.NewTransport(base), chat(mistralrate.ContextWithMaxWait(t.Context(), 2*time.Second), "m")).status)
		assert.Zero(t, time.Since(base.began))
	})
	for _, longer := range []time.Duration{time.Minute, 0} {
		simulate(t, fmt.Sprint("a wait of ", longer), func(t *testing.T) {
			transport := limited(script(step{}), slow, mistralrate.WithMaxWait(time.Second))
			burst(t, transport, 1)
			succeed(t, transport, chat(mistralrate.ContextWithMaxWait(t.Context(), longer), "m"))
		})
	}
	for want, ctx := range map[string]context.Context{
		"ContextWithMaxRetries: -1 is negative": mistralrate.ContextWithMaxRetries(t.Context(), -1),
		"ContextWithMaxWait: -1s is negative":   mistralrate.ContextWithMaxWait(t.Context(), -time.Second),
	} {
		req, body := withBody(chat(ctx, "m"), strings.NewReader("{}"))
		require.ErrorContains(t, do(mistralrate.NewTransport(script(step{err: errors.ErrUnsupported})), req).err, want)
		assert.EqualValues(t, 1, body.closes.Load())
	}
}
