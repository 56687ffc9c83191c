//go:build unix

package main

import (
	"bufio"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/mistraltest"
)

var binary string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "mistralrate-proxy")
	if err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	binary = filepath.Join(dir, "mistralrate-proxy")
	if out, err := exec.Command("go", "build", "-o", binary, ".").CombinedOutput(); err != nil { //nolint:noctx // No test has begun.
		panic(string(out))
	}
	m.Run()
}

type process struct {
	*exec.Cmd
	url string
}

// start runs the built proxy until the test ends.
func start(t *testing.T, upstream string, args ...string) process {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), binary, append(args, "-listen", "127.0.0.1:0", "-upstream", upstream)...)
	stderr, err := cmd.StderrPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	log := bufio.NewReader(stderr)
	line, _ := log.ReadString('\n')
	address := regexp.MustCompile(`address=(\S+)`).FindStringSubmatch(line)
	require.NotNil(t, address, line)
	go func() { _, _ = io.Copy(io.Discard, log) }()
	return process{cmd, "http://" + address[1]}
}

func (p process) terminate(t *testing.T) {
	t.Helper()
	require.NoError(t, p.Process.Signal(syscall.SIGTERM))
	require.NoError(t, p.Wait())
}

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

func TestOnSIGTERMCallsFinishAndTelemetryIsSent(t *testing.T) {
	var exported sync.Map
	t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", serve(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		exported.Store(r.URL.Path, string(body))
	})))
	arrived := make(chan string, 1)
	proxy := start(t, serve(t, mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
		arrived <- c.Header.Get("Traceparent")
		return mistraltest.Reply{Text: "finished", Duration: 500 * time.Millisecond}
	}})))

	const traceID = "4bf92f3577b34da6a3ce929d0e0e4736"
	done := make(chan answer)
	go func() {
		done <- post(t.Context(), proxy.url, chatBody, "Traceparent", "00-"+traceID+"-00f067aa0ba902b7-01")
	}()
	assert.Contains(t, <-arrived, traceID)
	proxy.terminate(t)
	assert.Contains(t, (<-done).body, "finished")

	rawID, err := hex.DecodeString(traceID)
	require.NoError(t, err)
	traces, _ := exported.Load("/v1/traces")
	metrics, _ := exported.Load("/v1/metrics")
	assert.Contains(t, traces, string(rawID))
	assert.Contains(t, traces, "chat m")
	assert.Contains(t, metrics, "gen_ai.client.token.usage")
}

func TestTheOfficialTypeScriptSDK(t *testing.T) {
	t.Parallel()
	_, noNode := exec.LookPath("node")
	if _, noPackage := os.Stat("testdata/npm/node_modules/@mistralai"); noNode != nil || noPackage != nil {
		require.Empty(t, os.Getenv("CI"), "CI must run the official SDK: %v, %v", noNode, noPackage)
		t.Skip("needs Node, and the package that `make test` installs")
	}
	const calls = 80
	api := shortWindows(20)
	out, err := exec.CommandContext(t.Context(), "node", "testdata/npm/burst.mjs", start(t, serve(t, api)).url, fmt.Sprint(calls)).CombinedOutput()
	require.NoError(t, err, "%s", out)
	assert.JSONEq(t, `{"chat: Bonjour from the fake API.":40,"stream: Bonjour from the fake API.":40}`, string(out))
	t.Logf("%+v", api.Counts())
	assert.Equal(t, calls, api.Counts().Served)
	assert.LessOrEqual(t, api.Counts().Limited, 3)
}
