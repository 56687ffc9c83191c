package main

import (
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

func TestARefusalHasMistralsShapeAndOpenAIs(t *testing.T) {
	proxy := inProcess(t, unlimited(), "-requests-per-second", "0.001", "-max-wait", "1s").url
	require.Equal(t, http.StatusOK, post(t.Context(), proxy, chatBody).status)
	got := post(t.Context(), proxy, chatBody)
	assert.Equal(t, http.StatusTooManyRequests, got.status)
	assert.Equal(t, "60", got.header.Get("Retry-After"))
	assert.Empty(t, got.header.Get("X-Should-Retry"))

	const detail = `"message":".+ 1[56]m.+","type":"rate_limited","param":null,"code":"wait_too_long"` // the true wait
	assert.Regexp(t, `^{"object":"error",`+detail+`,"error":{`+detail+`}}`, got.body)
	assert.True(t, json.Valid([]byte(got.body)))
}

func TestWhatARefusalSaysOfRetrying(t *testing.T) {
	for _, c := range []struct {
		reason                  mistralrate.Reason
		wait                    time.Duration
		retryAfter, shouldRetry string
	}{
		{mistralrate.ReasonQueueFull, 0, "1", ""},
		{mistralrate.ReasonStoreDown, 0, "1", ""},
		{mistralrate.ReasonWaitTooLong, 41500 * time.Millisecond, "42", ""},
		{mistralrate.ReasonWaitTooLong, 61 * time.Second, "60", ""},
		{mistralrate.ReasonMonthSpent, 908104 * time.Second, "60", "false"},
		{mistralrate.ReasonQuotaClosed, 0, "60", "false"},
	} {
		w := httptest.NewRecorder()
		refusal := refusalError(&mistralrate.RefusedError{Reason: c.reason, Wait: c.wait})
		new(handler).writeError(w, httptest.NewRequestWithContext(t.Context(), http.MethodPost, chatPath, nil), refusal)
		assert.Equal(t, c.retryAfter, w.Header().Get("Retry-After"), c)
		assert.Equal(t, c.shouldRetry, w.Header().Get("X-Should-Retry"), c)
	}
}

func TestABrokenCallIsFinalOnlyIfItWasRetried(t *testing.T) {
	t.Parallel()
	for path, want := range map[string]struct {
		attempts    int32
		shouldRetry string
		told        []string
	}{chatPath: {2, "false", []string{"2"}}, "/v1/files": {1, "", nil}} {
		var attempts atomic.Int32
		proxy := inProcess(t, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
			attempts.Add(1)
			panic(http.ErrAbortHandler)
		}), "-max-retries", "1")
		got := request(t.Context(), http.MethodPost, proxy.url+path, strings.NewReader(chatBody))
		assert.Equal(t, http.StatusBadGateway, got.status)
		assert.Equal(t, want.attempts, attempts.Load(), path)
		assert.Equal(t, want.shouldRetry, got.header.Get("X-Should-Retry"), path)
		assert.Equal(t, want.told, got.header[attemptsHeader], path)
		assert.Contains(t, proxy.log.String(), "code=upstream_failed")
	}
}

func TestOwnErrorsAreCountedAndLoggedAtABoundedRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log := &logBuffer{}
		counter := newErrorCounter(slog.New(slog.NewTextHandler(log, nil)))
		for range 2500 {
			counter.add(t.Context(), "memory_full", "full")
			time.Sleep(10 * time.Millisecond)
		}
		counter.add(t.Context(), "draining", "stopping")
		assert.Regexp(t, `^.*memory_full total=1\n.*total=1001\n.*total=2001\n.*draining total=1\n$`, log.String())
		assert.Equal(t, map[string]int64{"memory_full": 2500, "draining": 1}, counter.totals())
	})
}

func TestRefusalsAndHangUpsShowInTheLogAndStats(t *testing.T) {
	proxy := inProcess(t, unlimited(), "-requests-per-second", "0.001", "-max-queue", "1")
	require.Equal(t, http.StatusOK, post(t.Context(), proxy.url, chatBody).status)
	assert.Contains(t, post(t.Context(), proxy.url, chatBody, "X-Stainless-Timeout", "600").body, `"code":"deadline"`)

	leaving := dial(t, proxy.url, postHead(len(chatBody))+chatBody)
	awaitQueued(t, proxy.url, 1)
	for range 50 {
		require.Contains(t, post(t.Context(), proxy.url, chatBody).body, `"code":"queue_full"`)
	}
	require.NoError(t, leaving.Close())
	await(t, "the hang-up", func() bool { return proxy.traffic.current().Calls == 0 })

	quota := statsOf(t, proxy.url).Quotas[0]
	assert.Equal(t, []int64{51, 1}, []int64{quota.Refused, quota.Abandoned})
	assert.Positive(t, quota.WaitSeconds)
	log := proxy.log.String()
	assert.Regexp(t, `(?s)refused.*left the queue`, log)
	assert.Less(t, strings.Count(log, "\n"), 25, log)
	assert.NotContains(t, log, "upstream_failed")
}
