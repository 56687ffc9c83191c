//go:build unix

package main

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// python runs a scenario of sdk.py, and returns the outcome of each call.
func python(t *testing.T, proxy, scenario string, n int) (outcomes []string) {
	t.Helper()
	if testing.Short() {
		t.Skip("runs Python")
	}
	const interpreter = "../../bin/python/bin/python"
	if _, err := os.Stat(interpreter); err != nil {
		if _, noMicromamba := exec.LookPath("micromamba"); noMicromamba == nil {
			require.Empty(t, os.Getenv("CI"), "CI must run this test: %v", err)
		}
		t.Skip("needs Mistral's Python SDK, which `make python` installs")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, interpreter, "testdata/sdk.py", "../../docs/sdks.md", proxy, scenario, strconv.Itoa(n))
	cmd.Env = []string{}
	cmd.Stderr = t.Output()
	out, err := cmd.Output()
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(out, &outcomes))
	return outcomes
}

func TestPythonChatsStreamsEmbedsAndShowsARefusal(t *testing.T) {
	t.Parallel()
	proxy := inProcess(t, unlimited(), "-organization", "all", "-model-limits", "spent=tokens-per-month:1").url
	post(t.Context(), proxy, strings.Replace(chatBody, `"m"`, `"spent"`, 1))
	got := python(t, proxy, "sync", 0)
	require.Len(t, got, 4)
	assert.Equal(t, []string{greeting, greeting, "3"}, got[:3])
	assert.Regexp(t, `(?s)^SDKError: .*429.*mistralrate: call to .*spent.* refused`, got[3])
	assert.Contains(t, get(t, proxy+"/stats").body, `"name":"customer-17","calls":1`)
}

func TestAllOfAPythonGatherReachesTheProxyAtOnce(t *testing.T) {
	t.Parallel()
	const calls = 150 // httpx would hold back all but 100
	var proxy atomic.Pointer[handler]
	var allCame atomic.Bool
	api := unlimited()
	p := inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for began := time.Now(); !allCame.Load() && time.Since(began) < patience; time.Sleep(5 * time.Millisecond) {
			allCame.CompareAndSwap(false, proxy.Load().traffic.current().Calls == calls)
		}
		api.ServeHTTP(w, r)
	}), "-max-concurrent", "4")
	proxy.Store(p.handler)
	assert.Equal(t, slices.Repeat([]string{greeting}, calls), python(t, p.url, "gather", calls))
	assert.True(t, allCame.Load())
}

func TestPythonsTimeoutCountsTheUpstreamsTimeAndNotOurs(t *testing.T) {
	t.Parallel()
	api := busyAtFirst(8 * time.Second)
	proxy := inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if strings.Contains(string(body), "hanging") {
			<-r.Context().Done()
			return
		}
		r.Body = io.NopCloser(strings.NewReader(string(body)))
		api.ServeHTTP(w, r)
	}), "-keep-alive-interval", "200ms")
	assert.Equal(t, []string{greeting, "ReadTimeout: timed out"}, python(t, proxy.url, "timeout", 5000))
}
