//go:build unix

package main

import (
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/redistest"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// shortWindows allows limit requests in five seconds, so that several windows pass quickly.
func shortWindows(limit int64) *mistraltest.Server {
	return mistraltest.NewServer(mistraltest.Config{
		Limits:    []mistraltest.Limit{{Resource: mistraltest.Requests, Max: limit, Window: 5 * time.Second}},
		ClockSkew: 17300 * time.Millisecond,
		Reply: func(c mistraltest.Call) mistraltest.Reply {
			reply := mistraltest.DefaultReply(c)
			reply.Duration = 200 * time.Millisecond
			return reply
		},
	})
}

func startFour(t *testing.T, redis *redistest.Server, upstream string, args ...string) (proxies []process) {
	t.Helper()
	for range 4 {
		proxies = append(proxies, start(t, upstream, append(args, "-redis", "redis://"+redis.Addr)...))
	}
	return proxies
}

func burst(t *testing.T, n int, proxies ...process) {
	t.Helper()
	var calls sync.WaitGroup
	for i := range n {
		calls.Go(func() {
			got := post(t.Context(), proxies[i%len(proxies)].url, chatBody)
			assert.Equal(t, http.StatusOK, got.status, "%+v", got)
		})
	}
	calls.Wait()
}

func TestFourColdProxiesMeetNoMore429sThanOne(t *testing.T) {
	if testing.Short() {
		t.Skip("waits for real windows")
	}
	t.Parallel()
	one := shortWindows(20)
	four := shortWindows(20)
	alone := start(t, serve(t, one))
	replicas := startFour(t, redistest.Start(t), serve(t, four))
	var both sync.WaitGroup
	both.Go(func() { burst(t, 80, alone) })
	both.Go(func() { burst(t, 80, replicas...) })
	both.Wait()
	t.Logf("429s: %d with one proxy, %d with four", one.Counts().Limited, four.Counts().Limited)
	assert.LessOrEqual(t, four.Counts().Limited, one.Counts().Limited+2)
}

func TestFourProxiesServeABacklogWithFew429s(t *testing.T) {
	if testing.Short() {
		t.Skip("waits for real windows")
	}
	t.Parallel()
	const workers, each = 40, 8
	api := shortWindows(50)
	proxies := startFour(t, redistest.Start(t), serve(t, api))
	var work sync.WaitGroup
	for i := range workers {
		work.Go(func() {
			for range each {
				burst(t, 1, proxies[i%4])
			}
		})
	}
	work.Wait()
	counts := api.Counts()
	t.Logf("%d 429s in %d calls", counts.Limited, counts.Served)
	assert.Equal(t, workers*each, counts.Served)
	assert.LessOrEqual(t, counts.Limited*20, counts.Served)
}

func TestARateAndTheMonthHoldAcrossProxies(t *testing.T) {
	t.Parallel()
	var (
		mu       sync.Mutex
		arrivals []time.Time
	)
	api := mistraltest.NewServer(mistraltest.Config{Reply: func(mistraltest.Call) mistraltest.Reply {
		mu.Lock()
		defer mu.Unlock()
		arrivals = append(arrivals, time.Now())
		return mistraltest.Reply{PromptTokens: 100}
	}})
	redis := redistest.Start(t)
	upstream := serve(t, api)
	flags := []string{"-requests-per-second", "5", "-monthly-budget", "2000"}
	proxies := startFour(t, redis, upstream, flags...)
	began := time.Now()
	burst(t, 20, proxies...)
	slices.SortFunc(arrivals, time.Time.Compare)
	for i, at := range arrivals {
		assert.GreaterOrEqual(t, at.Sub(began), time.Duration(i)*time.Second/5)
	}

	for _, p := range proxies {
		p.terminate(t)
	}
	for _, p := range startFour(t, redis, upstream, flags...) {
		require.Contains(t, post(t.Context(), p.url, chatBody).body, "month_spent")
		assert.EqualValues(t, 2000, statsOf(t, p.url).MonthTokens)
	}
}
