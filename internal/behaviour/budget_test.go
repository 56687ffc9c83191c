package behaviour_test

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

func limited(base http.RoundTripper, l mistralrate.Limits, opts ...mistralrate.Option) *mistralrate.Transport {
	return mistralrate.NewTransport(base, append(opts, mistralrate.WithLimits(l))...)
}

func TestAConfiguredRateHoldsInEverySecondWithRetries(t *testing.T) {
	for _, rate := range []float64{0.08, 1, 3, 7, 100} {
		simulate(t, fmt.Sprint(rate), func(t *testing.T) {
			base := script(step{status: 503}, step{status: 503}, step{status: 503}, step{})
			burst(t, limited(base, mistralrate.Limits{RequestsPerSecond: rate}), 300)
			sent := base.sent()
			require.Len(t, sent, 303)
			for i := 1; i < len(sent); i++ {
				require.GreaterOrEqual(t, (sent[i]-sent[i-1]).Seconds()*rate, 1-1e-12)
			}
			assert.InEpsilon(t, 302/rate, sent[302].Seconds(), 0.01)
		})
	}
}

func TestConfiguredTokensHoldInEveryMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(costing(100))
		transport := limited(base, mistralrate.Limits{TokensPerMinute: 1050})
		for range 35 {
			succeed(t, transport, chat(t.Context(), "m"))
		}
		sent := base.sent()
		for i := 10; i < len(sent); i++ {
			assert.GreaterOrEqual(t, sent[i]-sent[i-10], time.Minute)
		}
		assert.Equal(t, 3*time.Minute, sent[34])
	})
}

func TestAnEstimateAboveTheLimitWaitsForAFullBucket(t *testing.T) {
	huge := chatBody("m", strings.Repeat("word ", 1500))
	for name, c := range map[string]struct {
		first  step
		limits mistralrate.Limits
		most   time.Duration
	}{
		"configured": {costing(100), mistralrate.Limits{TokensPerMinute: 1000}, time.Minute},
		"learnt":     {step{headers: pair("tokens-minute", 1500, 900)}, mistralrate.Limits{}, 121 * time.Second}, // near enough that it may fit
	} {
		simulate(t, name, func(t *testing.T) {
			base := script(c.first)
			transport := limited(base, c.limits)
			succeed(t, transport, chat(t.Context(), "m"))
			succeed(t, transport, post(t.Context(), chatURL, huge))
			assertBetween(t, base.sent()[1], time.Minute, c.most)
		})
	}
}

func TestBursts(t *testing.T) {
	server := func(takes time.Duration) *recorder {
		return record(mistraltest.NewServer(mistraltest.Config{Limits: mistraltest.PerMinute(100, 100_000), Reply: func(c mistraltest.Call) mistraltest.Reply {
			reply := mistraltest.DefaultReply(c)
			reply.Duration = takes
			return reply
		}}))
	}
	for _, takes := range []time.Duration{0, 300 * time.Millisecond, time.Minute} {
		simulate(t, fmt.Sprint("a first burst, of calls that take ", takes), func(t *testing.T) {
			base := server(takes)
			burst(t, mistralrate.NewTransport(base), 60)
			assert.LessOrEqual(t, slices.Max(base.sent()), 3*time.Second)
		})
	}
	simulate(t, "one that fits a quota that has just reset", func(t *testing.T) {
		base := server(time.Second)
		transport := mistralrate.NewTransport(base)
		for range 3 {
			time.Sleep(time.Until(time.Now().Truncate(time.Minute).Add(115 * time.Second)))
			burst(t, transport, 1)
			burst(t, transport, 90)
			time.Sleep(5 * time.Second)
			burst(t, transport, 1)
			start := time.Since(base.began)
			burst(t, transport, 90)
			assert.Equal(t, start, slices.Max(base.sent()))
		}
	})
	simulate(t, "one that fits a learnt quota, again and again", func(t *testing.T) {
		base := server(time.Second)
		transport := mistralrate.NewTransport(base)
		burst(t, transport, 1)
		for range 3 {
			start := time.Since(base.began)
			burst(t, transport, 99)
			assert.Equal(t, start, slices.Max(base.sent()))
			time.Sleep(2 * time.Minute)
		}
	})
}

func TestAColdBurstMeetsNo429WhenCallsOvertakeEachOther(t *testing.T) {
	skipIfShort(t)
	for seed := range uint64(30) {
		simulate(t, fmt.Sprint("seed ", seed), func(t *testing.T) {
			server := mistraltest.NewServer(mistraltest.Config{Limits: mistraltest.PerMinute(20, 1e6), ClockSkew: time.Duration(seed) * 1700 * time.Millisecond})
			var sent atomic.Uint64
			burst(t, mistralrate.NewTransport(roundTripFunc(func(req *http.Request) (*http.Response, error) {
				time.Sleep(time.Duration(rand.New(rand.NewPCG(seed, sent.Add(1))).IntN(80)) * time.Millisecond)
				return server.RoundTrip(req)
			})), 70)
			assert.Zero(t, server.Counts().Limited)
		})
	}
}

func TestASpentLimitOfAnyFormatIsWaitedFor(t *testing.T) {
	const date = "date: Sat, 01 Jan 2000 07:00:40 GMT; " // hours off our clock
	for name, c := range map[string]struct {
		headers     string
		least, most time.Duration
	}{
		"requests":          {pair("req-minute", 60, 0), 60 * time.Second, 62 * time.Second},
		"by the date":       {date + pair("req-minute", 60, 0), 20 * time.Second, 22 * time.Second},
		"10 seconds":        {pair("req-10-second", 60, 0), 10 * time.Second, 11 * time.Second},
		"5 minutes":         {pair("tokens-5-minute", 1e6, 0), 300 * time.Second, 302 * time.Second},
		"pages":             {pair("ocr-pages-minute", 100, 0) + "x-ratelimit-ocr-pages-query-cost: 2", 60 * time.Second, 62 * time.Second},
		"not yet seen":      {pair("video-frames-2-hour", 1e5, 0), 2 * time.Hour, 2*time.Hour + time.Second},
		"generic":           {"x-ratelimit-limit: 9; x-ratelimit-remaining: 0; x-ratelimit-reset: 7", 7 * time.Second, 7 * time.Second},
		"generic timestamp": {date + "x-ratelimit-limit: 9; x-ratelimit-remaining: 0; x-ratelimit-reset: 946710047", 7 * time.Second, 7 * time.Second},
		"legacy":            {"ratelimitbysize-limit: 9000; ratelimitbysize-remaining: 0; ratelimitbysize-reset: 33", 33 * time.Second, 33 * time.Second},
		"a tool":            {pair("code-interpreter-minute", 3, 0), 0, 0},
	} {
		simulate(t, name, func(t *testing.T) {
			base := script(step{headers: c.headers})
			transport := mistralrate.NewTransport(base)
			burst(t, transport, 1)
			burst(t, transport, 1)
			assertBetween(t, base.sent()[1], c.least, c.most)
		})
	}
}

func TestALateReadingRaisesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{headers: pair("req-minute", 100, 90), takes: 5 * time.Second}, step{headers: pair("req-minute", 100, 0)})
		transport := mistralrate.NewTransport(base)
		burst(t, transport, 2)
		assert.LessOrEqual(t, onlyQuota(t, transport).Limits[0].Remaining, 1.0)
	})
}

func TestAPauseStopsEveryoneAndThenOneProbes(t *testing.T) {
	for name, refused := range map[string]step{
		"a quota 429":      {status: 429, headers: pair("req-10-second", 100, 0)},
		"Retry-After":      {status: 429, headers: "retry-after: 10"},
		"a 503 that asks":  {status: 503, headers: "retry-after: 10"},
		"with both of two": {status: 429, headers: pair("req-minute", 100, 0) + "retry-after: 10"},
	} {
		simulate(t, name, func(t *testing.T) {
			base := script(refused, step{takes: 2 * time.Second})
			transport := mistralrate.NewTransport(base)
			var first sync.WaitGroup
			first.Go(func() { burst(t, transport, 1) })
			synctest.Wait()
			burst(t, transport, 3)
			first.Wait()

			sent := base.sent()
			assertBetween(t, sent[1], 10*time.Second, 11*time.Second)
			assert.Equal(t, sent[1]+2*time.Second, sent[2])
		})
	}
}

func TestOther429sLeaveTheQuotaAlone(t *testing.T) {
	for name, refused := range map[string]step{
		"capacity by code": {status: 429, body: `{"code":"3505"}`, headers: pair("req-minute", 5, 0)},
		"capacity by word": {status: 429, body: `{"message":{"detail":"Capacity exceeded"}}`},
		"a tool's message": {status: 429, body: `{"detail":"web_search rate limit reached."}`},
		"a tool's pair":    {status: 429, headers: pair("image-generation-minute", 3, 0)},
	} {
		simulate(t, name, func(t *testing.T) {
			base := script(step{headers: pair("req-minute", 100, 99)}, refused, step{})
			transport := mistralrate.NewTransport(base, mistralrate.WithMaxRetries(0))
			burst(t, transport, 1)
			assert.Equal(t, 429, do(transport, chat(t.Context(), "m")).status)
			burst(t, transport, 50)
			assert.Zero(t, slices.Max(base.sent()))
			assert.InDelta(t, 100, onlyQuota(t, transport).Limits[0].Limit, 0)
		})
	}
}

func TestAClosedQuotaIsTriedAfresh(t *testing.T) {
	for name, headers := range map[string]string{"limit 0": pair("req-minute", 0, 0), "month": pair("tokens-month", 1e9, 0),
		"a far reset": "x-ratelimit-limit: 9; x-ratelimit-remaining: 0; x-ratelimit-reset: 72000"} {
		simulate(t, name, func(t *testing.T) {
			base := script(step{status: 429, headers: headers}, step{})
			transport := mistralrate.NewTransport(base)
			assert.Equal(t, 429, do(transport, chat(t.Context(), "m")).status)
			refused := refusal(t, do(transport, chat(t.Context(), "m")).err, mistralrate.ReasonQuotaClosed)
			time.Sleep(refused.Wait)
			burst(t, transport, 3)
			assert.Equal(t, []time.Duration{0, time.Minute, time.Minute, time.Minute}, base.sent())
		})
	}
}

func TestQuotasAreKeptApartUnlessJoined(t *testing.T) {
	type caller struct{ url, key, model string }
	first := caller{chatURL, "one", "m"}
	for name, c := range map[string]struct {
		second caller
		opt    mistralrate.Option
		shared bool
	}{
		"the same":        {first, mistralrate.Option{}, true},
		"another model":   {caller{chatURL, "one", "n"}, mistralrate.Option{}, false},
		"another key":     {caller{chatURL, "two", "m"}, mistralrate.Option{}, false},
		"another host":    {caller{"http://localhost/v1/chat/completions", "one", "m"}, mistralrate.Option{}, false},
		"an alias":        {caller{chatURL, "one", "n"}, mistralrate.WithAliases("m", "n"), true},
		"joined keys":     {caller{chatURL, "two", "m"}, mistralrate.WithOrganization("org", "one", "two"), true},
		"all keys joined": {caller{chatURL, "two", "m"}, mistralrate.WithOrganization("org"), true},
		"an outside key":  {caller{chatURL, "two", "m"}, mistralrate.WithOrganization("org", "one"), false},
	} {
		simulate(t, name, func(t *testing.T) {
			base := script(step{})
			transport := limited(base, mistralrate.Limits{RequestsPerSecond: 1}, c.opt)
			for _, who := range []caller{first, c.second} {
				req := post(t.Context(), who.url, chatBody(who.model, "hi"))
				req.Header.Set("Authorization", "Bearer "+who.key)
				succeed(t, transport, req)
			}
			assert.Equal(t, c.shared, base.sent()[1] > 0)
		})
	}
}

func TestModelLimitsReplaceTheGeneralOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{})
		burst(t, limited(base, mistralrate.FreeTier(), mistralrate.WithModelLimits("m", mistralrate.ProductionTier())), 2)
		assert.Equal(t, []time.Duration{0, time.Second / 2}, base.sent())
	})
}

func TestTheRealCostIsSettled(t *testing.T) {
	const usage = `"usage":{"prompt_tokens":200,"completion_tokens":50,"total_tokens":250,"prompt_tokens_details":{"cached_tokens":128}}`
	for name, c := range map[string]struct {
		answer step
		want   int64
	}{
		"from the header": {step{headers: "x-ratelimit-tokens-query-cost: 7", body: "{" + usage + "}"}, 7},
		"from the body":   {step{headers: "ratelimitbysize-query-cost: 32003", body: "{" + usage + "}"}, 122},
		"from a stream":   {step{headers: "content-type: text/event-stream", body: "data: {" + usage + "}\n\ndata: [DONE]\n\n"}, 122},
		"of an error":     {step{status: 400}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			transport := mistralrate.NewTransport(script(c.answer))
			assert.Equal(t, c.answer.body, do(transport, chat(t.Context(), "m")).body)
			assert.Equal(t, c.want, transport.Stats().MonthTokens)
		})
	}
	t.Run("from a gzipped body", func(t *testing.T) {
		server := mistraltest.NewServer(mistraltest.Config{Headers: mistraltest.NoHeaders})
		transport, req := mistralrate.NewTransport(server), chat(t.Context(), "m")
		req.Header.Set("Accept-Encoding", "gzip")
		assert.Equal(t, "gzip", do(transport, req).header.Get("Content-Encoding"))
		assert.Equal(t, server.Counts().Tokens, transport.Stats().MonthTokens)
	})
}

func TestTheMonthIsRefusedUntilTheNext(t *testing.T) {
	for name, c := range map[string]struct {
		opt    mistralrate.Option
		models []string
	}{
		"of a model":    {mistralrate.WithLimits(mistralrate.Limits{TokensPerMonth: 1000}), []string{"m", "m", "m"}},
		"of all models": {mistralrate.WithMonthlyBudget(1000), []string{"a", "b", "m"}},
	} {
		simulate(t, name, func(t *testing.T) {
			transport := mistralrate.NewTransport(script(costing(500)), c.opt)
			for _, model := range c.models[:2] {
				succeed(t, transport, chat(t.Context(), model))
				time.Sleep(24 * time.Hour)
				require.Empty(t, transport.Stats().Quotas, "idle quotas are evicted")
			}
			assert.EqualValues(t, 1000, transport.Stats().MonthTokens)
			refused := refusal(t, do(transport, chat(t.Context(), "m")).err, mistralrate.ReasonMonthSpent)
			assert.Equal(t, "m", refused.Model)
			assert.Equal(t, 29*24*time.Hour, refused.Wait)
			succeed(t, transport, post(t.Context(), host+"/v1/files", "uses no tokens"))

			time.Sleep(refused.Wait)
			succeed(t, transport, chat(t.Context(), "m"))
			assert.EqualValues(t, 500, transport.Stats().MonthTokens)
		})
	}
}

func TestCallsQueuedForOneModelHoldNoBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(costing(300))
		transport := limited(base, oneASecond, mistralrate.WithMonthlyBudget(3100))
		calls := enqueue(transport, repeat(t.Context(), 0, 30))
		succeed(t, transport, chat(t.Context(), "another"))
		assert.Zero(t, time.Since(base.began))
		calls.Wait()
		assert.EqualValues(t, 3300, transport.Stats().MonthTokens, "only the last completion passes the budget")
	})
}

func TestWaitingForTheBudgetDoesNotBunchCalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := costing(2)
		slow.takes = 20 * time.Second
		base := script(slow, costing(2))
		burst(t, limited(base, oneASecond, mistralrate.WithMonthlyBudget(400)), 4)
		assert.Equal(t, []time.Duration{0, 20 * time.Second, 21 * time.Second, 22 * time.Second}, base.sent())
	})
}

func TestOneOdd429DoesNotSlowWhatFollows(t *testing.T) {
	const generic = "x-ratelimit-limit: 100; x-ratelimit-reset: 60; x-ratelimit-remaining: "
	for name, c := range map[string]struct{ usual, odd string }{
		"with no headers":         {pair("req-minute", 3000, 2999), ""},
		"with a long Retry-After": {generic + "99", generic + "0; retry-after: 120"},
	} {
		simulate(t, name, func(t *testing.T) {
			transport := mistralrate.NewTransport(script(step{headers: c.usual}, step{status: 429, headers: c.odd}, step{headers: c.usual}))
			burst(t, transport, 1)
			time.Sleep(30 * time.Second)
			burst(t, transport, 1)
			start := time.Now()
			burst(t, transport, 250) // They need two more windows: two minutes, or four if the 429 has set their length.
			assert.Less(t, time.Since(start), 3*time.Minute)
		})
	}
}

func TestALearntMonthLastsUntilItsEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(script(step{headers: pair("tokens-month", 1000, 100)}))
		for range 31*48 - 1 {
			burst(t, transport, 1)
			time.Sleep(30 * time.Minute)
			require.InDelta(t, 0, onlyQuota(t, transport).Limits[0].Remaining, 100)
		}
	})
}

func TestASlotIsFreedOnce(t *testing.T) {
	type call struct {
		resp   *http.Response
		server *io.PipeWriter
		cancel func()
	}
	for name, end := range map[string]func(call){
		"EOF":     func(c call) { _ = c.server.Close(); _, _ = io.ReadAll(c.resp.Body) },
		"error":   func(c call) { c.server.CloseWithError(io.ErrUnexpectedEOF); _, _ = io.ReadAll(c.resp.Body) },
		"Close":   func(c call) { _ = c.resp.Body.Close() },
		"context": func(c call) { c.cancel() },
	} {
		simulate(t, name, func(t *testing.T) {
			reader, writer := io.Pipe()
			transport := limited(roundTripFunc(func(*http.Request) (*http.Response, error) {
				return &http.Response{StatusCode: http.StatusOK, Body: reader}, nil
			}), mistralrate.Limits{MaxConcurrent: 1})
			go func() { _, _ = io.WriteString(writer, "begun") }()
			ctx, cancel := context.WithCancel(t.Context())
			resp, err := transport.RoundTrip(chat(ctx, "m"))
			require.NoError(t, err)
			require.ErrorIs(t, do(transport, chat(within(t, time.Hour), "m")).err, context.DeadlineExceeded)

			end(call{resp, writer, cancel})
			synctest.Wait()
			assert.Zero(t, onlyQuota(t, transport).InFlight)
			cancel()
			_ = resp.Body.Close()
			synctest.Wait()
			assert.Zero(t, onlyQuota(t, transport).InFlight)
		})
	}
	simulate(t, "an error body that is never closed", func(t *testing.T) {
		transport := limited(script(step{status: 400, body: "no"}), mistralrate.Limits{MaxConcurrent: 1})
		for range 2 {
			_, err := transport.RoundTrip(chat(t.Context(), "m")) //nolint:bodyclose // As some SDKs do.
			require.NoError(t, err)
		}
	})
	simulate(t, "a base that panics", func(t *testing.T) {
		transport := mistralrate.NewTransport(roundTripFunc(func(*http.Request) (*http.Response, error) { panic("boom") }))
		assert.Panics(t, func() { do(transport, chat(t.Context(), "m")) })
		assert.Zero(t, onlyQuota(t, transport).InFlight)
	})
}
