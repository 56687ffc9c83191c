package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// allowing is api behind a CORS policy that knows nothing of the proxy's headers.
func allowing(allows func(origin string) bool, api http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if origin := r.Header.Get("Origin"); allows(origin) && !strings.Contains(r.Header.Get(requestHeaders), "mistralrate") {
			w.Header().Set(allowOrigin, origin)
		}
		if r.Method != http.MethodOptions {
			api.ServeHTTP(w, r)
		} else if w.Header().Get(allowOrigin) != "" {
			w.Header().Set(allowHeaders, "authorization, content-type")
		}
	})
}

func preflight(t *testing.T, url, origin string) answer {
	t.Helper()
	return request(t.Context(), http.MethodOptions, url, nil,
		"Origin", origin, "Access-Control-Request-Method", "POST", requestHeaders, "authorization,mistralrate-priority,mistralrate-tenant,mistralrate-max-retries,mistralrate-max-wait")
}

func TestOwnErrorsGetTheUpstreamsLastCORSAnswer(t *testing.T) {
	const friend, stranger = "http://friend.test", "http://stranger.test"
	var revoked, down atomic.Bool
	api := allowing(func(origin string) bool { return origin == friend && !revoked.Load() }, unlimited())
	proxy := inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !down.Load() {
			api.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Retry-After", "0.01")
		w.WriteHeader(http.StatusServiceUnavailable)
	}), "-requests-per-second", "0.001", "-max-wait", "1s").url
	refusalFor := func(origin string) string {
		got := post(t.Context(), proxy, chatBody, "Origin", origin)
		require.Equal(t, http.StatusTooManyRequests, got.status)
		return got.header.Get(allowOrigin)
	}

	assert.Equal(t, "authorization, content-type, Mistralrate-Priority, Mistralrate-Tenant, Mistralrate-Max-Retries, Mistralrate-Max-Wait",
		preflight(t, proxy+chatPath, friend).header.Get(allowHeaders))
	assert.Empty(t, preflight(t, proxy+chatPath, stranger).header.Get(allowHeaders))
	require.Equal(t, []string{friend}, post(t.Context(), proxy, chatBody, "Origin", friend).header[allowOrigin])
	assert.Equal(t, friend, refusalFor(friend))
	assert.Empty(t, refusalFor(stranger))
	for _, route := range []string{"/stats", "/metrics", "/readyz"} {
		assert.Empty(t, get(t, proxy+route, "Origin", friend).header.Get(allowOrigin), route)
		assert.Empty(t, preflight(t, proxy+route, friend).header.Get(allowOrigin), route)
	}

	down.Store(true)
	got := preflight(t, proxy+chatPath, friend)
	assert.Equal(t, http.StatusNoContent, got.status)
	assert.Contains(t, got.header.Get(allowHeaders), priorityHeader)
	assert.Equal(t, http.StatusBadGateway, preflight(t, proxy+chatPath, stranger).status)

	down.Store(false)
	revoked.Store(true)
	preflight(t, proxy+chatPath, friend)
	assert.Empty(t, refusalFor(friend))
}

func TestRememberedOriginsAreBounded(t *testing.T) {
	var o origins
	r := httptest.NewRequestWithContext(t.Context(), http.MethodPost, chatPath, nil)
	for i := range 2 * maxOrigins {
		r.Header.Set("Origin", fmt.Sprintf("http://%d.test", i))
		o.learn(&http.Response{StatusCode: http.StatusOK, Request: r, Header: http.Header{allowOrigin: {"*"}}})
		assert.True(t, o.recall(http.Header{}, r))
	}
	assert.Len(t, o.answers, maxOrigins)
}
