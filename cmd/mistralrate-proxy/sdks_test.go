//go:build unix

package main

import (
	"encoding/json"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/mistraltest"
)

const greeting = "Bonjour from the fake API."

// need returns the path of a program or file. Without it the test is skipped, or fails in CI.
func need(t *testing.T, name string) string {
	t.Helper()
	if _, err := os.Stat(name); err == nil {
		return name
	}
	path, err := exec.LookPath(name)
	if err != nil {
		require.Empty(t, os.Getenv("CI"), "CI must run this test: %v", err)
		t.Skipf("needs %s (`make npm` installs those under node_modules)", name)
	}
	return path
}

func node(t *testing.T, script string, args ...string) *exec.Cmd {
	t.Helper()
	if testing.Short() {
		t.Skip("runs Node")
	}
	need(t, "testdata/npm/node_modules/playwright-core")
	cmd := exec.CommandContext(t.Context(), need(t, "node"), append([]string{"testdata/npm/" + script}, args...)...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + t.TempDir()} // so that LangChain reports to nobody
	cmd.Stderr = t.Output()
	return cmd
}

// resultsOf runs sdks.mjs, and returns the answers by SDK and call.
func resultsOf(t *testing.T, cmd *exec.Cmd) (results map[string]map[string][]string) {
	t.Helper()
	out, err := cmd.Output()
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(out, &results))
	require.Len(t, results, 4)
	return results
}

func TestTheNodeSDKs(t *testing.T) {
	t.Parallel()
	const rounds = 4
	var mu sync.Mutex
	failures := map[string]int{}
	api := mistraltest.NewServer(mistraltest.Config{
		Limits: []mistraltest.Limit{{Resource: mistraltest.Requests, Max: 20, Window: 2 * time.Second}},
		Reply: func(c mistraltest.Call) mistraltest.Reply {
			assert.True(t, wantsKeepAlive(keepKnown, &http.Request{ProtoMajor: 1, ProtoMinor: 1, Header: c.Header}), c.Header.Get("User-Agent"))
			reply := mistraltest.DefaultReply(c)
			reply.Duration = 200 * time.Millisecond
			if c.Model == "failing" {
				mu.Lock()
				defer mu.Unlock()
				failures[strings.TrimPrefix(c.Header.Get("Authorization"), "Bearer ")]++
				reply.Fault = &mistraltest.Fault{Status: http.StatusNotImplemented, Body: "{}"} // every SDK would retry it, and the proxy does not
			}
			return reply
		},
	})
	proxy := start(t, serve(t, api), "-organization", "all", "-keep-alive-interval", "10ms", "-model-limits", "spent=tokens-per-month:1")
	post(t.Context(), proxy.url, strings.Replace(chatBody, `"m"`, `"spent"`, 1))

	for sdk, got := range resultsOf(t, node(t, "sdks.mjs", proxy.url, strconv.Itoa(rounds), "chat:m", "stream:m", "embed:e", "chat:spent", "chat:failing", "embed:failing")) {
		for call, want := range map[string]string{"chat:m": greeting, "stream:m": greeting, "embed:e": "3"} {
			assert.Equal(t, slices.Repeat([]string{want}, rounds), got[call], "%s %s", sdk, call)
		}
		assert.Regexp(t, `(?s)^error: .*mistralrate: call to .*spent.* refused`, got["chat:spent"][0], sdk)
		mu.Lock()
		assert.Equal(t, 2*rounds, failures[sdk], "%s has its own retries off", sdk)
		mu.Unlock()
	}
}

func TestCurlPassesOverKeepAlives(t *testing.T) {
	t.Parallel()
	proxy := inProcess(t, busyAtFirst(500*time.Millisecond), "-keep-alive-interval", "10ms")
	out, err := exec.CommandContext(t.Context(), need(t, "curl"), "-qsSi", "--noproxy", "*", proxy.url+chatPath,
		"-H", "Content-Type: application/json", "-d", chatBody).Output()
	require.NoError(t, err)
	assert.Regexp(t, `(?s)^HTTP/1.1 102 .*HTTP/1.1 200 .*`+greeting, string(out))
}

func TestTheNodeSDKsOutwaitTheirTimeouts(t *testing.T) {
	if testing.Short() {
		t.Skip("outlasts LangChain's 30 s")
	}
	t.Parallel()
	for mode, want := range map[string]string{keepKnown: "^" + greeting + "$", keepNone: "^error: "} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			proxy := start(t, serve(t, busyAtFirst(32*time.Second)), "-keep-alive", mode, "-keep-alive-interval", "500ms")
			cmd := node(t, "sdks.mjs", proxy.url, "1", "chat:m")
			cmd.Env = append(cmd.Env, "HEADERS_TIMEOUT_MS=10000")
			for sdk, got := range resultsOf(t, cmd) {
				assert.Regexp(t, want, got["chat:m"][0], sdk)
			}
		})
	}
}
