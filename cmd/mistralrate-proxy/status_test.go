package main

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/redistest"
)

func TestReadinessFollowsARequiredStoreWithNoCallMade(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	url := "redis://" + redis.Addr
	required := inProcess(t, unlimited(), "-redis", url, "-redis-required").url
	optional := inProcess(t, unlimited(), "-redis", url).url
	ready := func() bool { return get(t, required+"/readyz").status == http.StatusOK }
	await(t, "readiness", ready)

	if redis.Real {
		require.NoError(t, redis.Client().ConfigSet(t.Context(), "maxmemory", "1").Err())
		assert.False(t, ready(), "a store that takes no writes")
	}
	redis.Stop()
	got := get(t, required+"/readyz")
	assert.Equal(t, http.StatusServiceUnavailable, got.status)
	assert.Contains(t, got.body, "the store is down: ")
	stranger, err := http.NewRequestWithContext(t.Context(), http.MethodGet, required+"/readyz", nil)
	require.NoError(t, err)
	stranger.Host = "rebound.example"
	assert.Equal(t, "the store is down\n", send(http.DefaultClient, stranger).body)
	assert.Equal(t, http.StatusOK, get(t, required+"/healthz").status)
	assert.Equal(t, http.StatusOK, get(t, optional+"/readyz").status)
	assert.NotEmpty(t, statsOf(t, optional).StoreError)

	redis.Restart()
	await(t, "readiness again", ready)
}

func TestOnlyBrowsersGetThePage(t *testing.T) {
	proxy := inProcess(t, unlimited()).url
	for want, clients := range map[string][][]string{
		"text/html":        {{"Accept", "text/html,application/xhtml+xml,*/*;q=0.8"}},
		"application/json": {{}, {"Accept", "*/*"}, {"Accept", "text/html, image/gif, */*; q=.2", "User-Agent", "Java/17.0.15"}},
	} {
		for _, headers := range clients {
			assert.Contains(t, get(t, proxy+"/stats", headers...).header.Get("Content-Type"), want, headers)
		}
	}
}

func TestTheRootLeadsABrowserToThePage(t *testing.T) {
	proxy := inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusTeapot) })).url
	assert.Equal(t, statsPage, get(t, proxy, "Accept", "text/html").body)
	assert.Equal(t, http.StatusNotFound, get(t, proxy+"/favicon.ico").status)
	assert.Empty(t, statsOf(t, proxy).Quotas)
	assert.Equal(t, http.StatusTeapot, get(t, proxy).status, "other clients still reach the upstream")
}
