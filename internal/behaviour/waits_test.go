package behaviour_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// sized returns a chat whose prompt a server from takingASecond counts as so many tokens.
func sized(ctx context.Context, tokens int, bytesPerToken float64) *http.Request {
	req := post(ctx, chatURL, chatBody("m", strings.Repeat("x", int(float64(tokens)*bytesPerToken))))
	req.Header.Set("Tokens", fmt.Sprint(tokens))
	return req
}

func takingASecond(limits []mistraltest.Limit) *mistraltest.Server {
	return mistraltest.NewServer(mistraltest.Config{Limits: limits, Reply: func(c mistraltest.Call) mistraltest.Reply {
		reply := mistraltest.DefaultReply(c)
		_, _ = fmt.Sscan(c.Header.Get("Tokens"), &reply.PromptTokens)
		reply.Duration = time.Second
		return reply
	}})
}

// keepBusy has workers send the calls of next, each after its last, until stop.
func keepBusy(t *testing.T, transport http.RoundTripper, workers int, next func(context.Context) *http.Request) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	var all sync.WaitGroup
	for range workers {
		all.Go(func() {
			for got := (outcome{}); got.err == nil; {
				got = do(transport, next(ctx))
				assert.True(t, got.status == http.StatusOK || ctx.Err() != nil, "status %d, error: %v", got.status, got.err)
			}
		})
	}
	return func() { cancel(); all.Wait() }
}

func TestALonePromptThatFitsGoesAtOnce(t *testing.T) {
	for _, tokens := range []int{40_000, 47_900} {
		for _, bytesPerToken := range []float64{3, 4, 5} { // so it is estimated short, well and long
			simulate(t, fmt.Sprint(tokens, " tokens of ", bytesPerToken, " bytes"), func(t *testing.T) {
				base := record(takingASecond(mistraltest.PerMinute(100, 50_000)))
				transport := mistralrate.NewTransport(base)
				succeed(t, transport, sized(t.Context(), 2000, 4))
				succeed(t, transport, sized(t.Context(), tokens, bytesPerToken))
				assert.Equal(t, []time.Duration{0, time.Second}, base.sent())
			})
		}
	}
}

func TestAPromptBeyondTheLimitDelaysNobody(t *testing.T) {
	skipIfShort(t)
	for _, c := range []struct {
		tokens        int
		bytesPerToken float64
		within        time.Duration
	}{
		{100_000, 4.1, 0},
		{100_000, 4, 0},
		{1_000_000, 3, 0},
		// Its length alone does not prove it too large, so it is resent until an empty window does.
		{100_000, 3.5, 130 * time.Second},
	} {
		simulate(t, fmt.Sprint(c.tokens, " tokens of ", c.bytesPerToken, " bytes"), func(t *testing.T) {
			transport := mistralrate.NewTransport(takingASecond(mistraltest.PerMinute(100, 50_000)))
			succeed(t, transport, sized(t.Context(), 2000, 4))
			start := time.Now()
			var giant sync.WaitGroup
			giant.Go(func() {
				assert.Equal(t, http.StatusTooManyRequests, do(transport, sized(t.Context(), c.tokens, c.bytesPerToken)).status)
				assert.LessOrEqual(t, time.Since(start), c.within)
			})
			synctest.Wait()
			succeed(t, transport, sized(t.Context(), 10, 4))
			assert.Equal(t, time.Second, time.Since(start))
			giant.Wait()
		})
	}
}

func TestASmallCallPassesOneThatNeedsAnEmptyWindow(t *testing.T) {
	for tokens, status := range map[int]int{49_000: http.StatusOK, 60_000: http.StatusTooManyRequests} {
		simulate(t, fmt.Sprint(tokens), func(t *testing.T) {
			transport := mistralrate.NewTransport(takingASecond(mistraltest.PerMinute(100, 50_000)))
			succeed(t, transport, sized(t.Context(), 2000, 4))
			var giant sync.WaitGroup
			giant.Go(func() { assert.Equal(t, status, do(transport, sized(t.Context(), tokens, 4)).status) })
			time.Sleep(5 * time.Second)
			start := time.Now()
			succeed(t, transport, sized(t.Context(), 10, 4))
			assert.Equal(t, time.Second, time.Since(start))
			giant.Wait()
		})
	}
}

func TestAScriptThatPressesOnTheLimitMeetsFew429s(t *testing.T) {
	skipIfShort(t)
	synctest.Test(t, func(t *testing.T) {
		server, random := takingASecond(mistraltest.PerMinute(100, 100_000)), rand.New(rand.NewPCG(1, 1))
		transport := mistralrate.NewTransport(server)
		for range 300 {
			succeed(t, transport, sized(t.Context(), 2000+random.IntN(10_000), 3.5+random.Float64()))
		}
		assert.LessOrEqual(t, server.Counts().Limited, 6)
	})
}

func TestABatchLeavesRoomForAChatWithADeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := takingASecond(mistraltest.PerMinute(100, 1e9))
		transport := mistralrate.NewTransport(server)
		succeed(t, transport, chat(within(t, 30*time.Second), "m"))
		defer keepBusy(t, transport, 16, func(ctx context.Context) *http.Request { return chat(ctx, "m") })()
		for time.Sleep(time.Minute); server.Counts().Served < 1000; time.Sleep(7 * time.Second) {
			succeed(t, transport, chat(within(t, 30*time.Second), "m"))
		}
	})
}

func TestAnUrgentCallFindsRoomOverABacklog(t *testing.T) {
	for _, c := range []struct {
		name   string
		limits []mistraltest.Limit
		tokens int
		served int // at least, of the backlog
	}{
		{"bound by requests", mistraltest.PerMinute(30, 1_000_000), 100, 120},
		{"bound by tokens", mistraltest.PerMinute(1000, 50_000), 2000, 100},
		{"of large prompts", mistraltest.PerMinute(1000, 100_000), 20_000, 18},
	} {
		simulate(t, c.name, func(t *testing.T) {
			server := takingASecond(c.limits)
			transport := mistralrate.NewTransport(server)
			urgent := func() time.Duration {
				start := time.Now()
				succeed(t, transport, sized(mistralrate.ContextWithPriority(t.Context(), mistralrate.PriorityHigh), 800, 4))
				defer time.Sleep(10 * time.Second)
				return time.Since(start) - time.Second
			}
			for range 6 { // room is kept only for a lane that has been seen
				urgent()
			}
			defer keepBusy(t, transport, 8, func(ctx context.Context) *http.Request {
				return sized(mistralrate.ContextWithPriority(ctx, mistralrate.PriorityLow), c.tokens, 4)
			})()
			const chats = 30
			for range chats {
				assert.Less(t, urgent(), time.Second)
			}
			assert.GreaterOrEqual(t, server.Counts().Served-6-chats, c.served)
		})
	}
}

func TestLargePromptsUseTheQuota(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := takingASecond(mistraltest.PerMinute(100, 10_000))
		var mu sync.Mutex
		sizes := []int{1000, 2000, 4500, 1500, 3000, 5000, 2500}
		defer keepBusy(t, mistralrate.NewTransport(server), 12, func(ctx context.Context) *http.Request {
			mu.Lock()
			defer mu.Unlock()
			sizes = append(sizes[1:], sizes[0])
			return sized(ctx, sizes[0], 4)
		})()
		time.Sleep(5 * time.Minute)
		before := server.Counts().Tokens
		time.Sleep(20 * time.Minute)
		assert.InDelta(t, 200_000, server.Counts().Tokens-before, 20_000)
	})
}

func TestAServerThatNamesNoLimitIsNotHeldToAFewCallsAtATime(t *testing.T) {
	skipIfShort(t)
	for _, takes := range []time.Duration{20 * time.Millisecond, 150 * time.Millisecond, 5 * time.Second} {
		simulate(t, fmt.Sprint("calls take ", takes), func(t *testing.T) {
			base := script(step{takes: takes})
			stop := keepBusy(t, mistralrate.NewTransport(base), 32, func(ctx context.Context) *http.Request { return chat(ctx, "m") })
			time.Sleep(3 * time.Second)
			before := len(base.sent())
			time.Sleep(5 * takes)
			assert.InDelta(t, 5*32, len(base.sent())-before, 32)
			stop()
		})
	}
}

func TestALongQueueIsNoOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{status: http.StatusTooManyRequests, headers: pair("req-minute", 1, 0)}, step{})
		transport := limited(base, mistralrate.Limits{RequestsPerSecond: 1.0 / 60})
		calls := enqueue(transport, slices.Repeat([]context.Context{t.Context()}, 20))
		calls.Wait()
		assert.Len(t, base.sent(), 21)
	})
}

func TestALoneCallIsNotSpreadOverTheWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(takingASecond(mistraltest.PerMinute(60, 1e9)))
		for range 12 {
			crowd(within(t, 30*time.Second), transport, 4)
		}
		start := time.Now()
		burst(t, transport, 1)
		assert.Equal(t, time.Second, time.Since(start))
	})
}
