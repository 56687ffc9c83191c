//go:build unix

package main

import (
	"context"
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
	t.Parallel()
	one, four := shortWindows(20), shortWindows(20)
	alone, replicas := start(t, serve(t, one)), startFour(t, redistest.Start(t), serve(t, four))
	var both sync.WaitGroup
	both.Go(func() { burst(t, 80, alone) })
	both.Go(func() { burst(t, 80, replicas...) })
	both.Wait()
	t.Logf("429s: %d with one proxy, %d with four", one.Counts().Limited, four.Counts().Limited)
	assert.LessOrEqual(t, four.Counts().Limited, one.Counts().Limited+2)
}

func TestFourProxiesUseTheQuotaUnderABacklog(t *testing.T) {
	t.Parallel()
	const limit, windows = 50, 6
	api := shortWindows(limit)
	proxies := startFour(t, redistest.Start(t), serve(t, api))
	ctx, stop := context.WithCancel(t.Context())
	var workers sync.WaitGroup
	for i := range 40 {
		workers.Go(func() {
			for ctx.Err() == nil {
				got := post(ctx, proxies[i%4].url, chatBody)
				assert.True(t, got.status == http.StatusOK || ctx.Err() != nil, "%+v", got)
			}
		})
	}
	time.Sleep(10 * time.Second) // past the opening burst
	before := api.Counts().Served
	time.Sleep(windows * 5 * time.Second)
	counts := api.Counts()
	stop()
	workers.Wait()

	used := 100 * float64(counts.Served-before) / (limit * windows)
	t.Logf("%.1f%% of the quota used, %d 429s in %d calls", used, counts.Limited, counts.Served)
	assert.GreaterOrEqual(t, used, 95.0)
	assert.LessOrEqual(t, counts.Limited*100, counts.Served)
	for _, p := range proxies {
		assert.Greater(t, statsOf(t, p.url).Quotas[0].Requests, int64(counts.Served/10), "no replica starves")
	}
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
	redis, upstream, flags := redistest.Start(t), serve(t, api), []string{"-requests-per-second", "5", "-monthly-budget", "2000"}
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
