//go:build unix

package redisstore_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/internal/redistest"
	"github.com/mistralrate/mistralrate/internal/storetest"
	"github.com/mistralrate/mistralrate/mistraltest"
)

const (
	release = "eabbe8a" // whose replicas may share a Redis with ours

	perSecond, perMonth, budget = 20, 500_000, 1_000_000
)

func TestARollingUpgrade(t *testing.T) {
	if testing.Short() {
		t.Skip("builds the released proxy")
	}
	binary, d := buildRelease(t), deploy(t)
	first, second := d.startReleased(t, binary), d.startReleased(t, binary)
	d.serve(t, "released only", first, second)
	a, b := d.startCurrent(t), d.startCurrent(t)
	d.serve(t, "both", first, a, second, b)
	first.stop()
	second.stop()
	d.serve(t, "current only", a, b)
	again := d.startReleased(t, binary)
	d.serve(t, "a released one again", again, a, b)
	a.stop()
	b.stop()
	d.serve(t, "rolled back", again)
	again.stop()
}

func buildRelease(t *testing.T) (binary string) {
	t.Helper()
	dir := t.TempDir()
	if out, err := exec.CommandContext(t.Context(), "git", "-C", "..", "archive", "-o", filepath.Join(dir, "source.tar"), release).CombinedOutput(); err != nil {
		require.Empty(t, os.Getenv("CI"), "CI needs commit %s: %v: %s", release, err, out)
		t.Skipf("needs git, and commit %s", release)
	}
	build := exec.CommandContext(t.Context(), "sh", "-c", "tar -xf source.tar && go build -o proxy ./cmd/mistralrate-proxy")
	build.Dir = dir
	out, err := build.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return filepath.Join(dir, "proxy")
}

// A deployment is one API and one Redis, which replicas join and leave.
type deployment struct {
	api      *mistraltest.Server
	upstream *httptest.Server
	redis    *redistest.Server

	mu       sync.Mutex
	arrivals []time.Time
}

func deploy(t *testing.T) *deployment {
	t.Helper()
	d := &deployment{redis: redistest.Start(t)}
	d.api = mistraltest.NewServer(mistraltest.Config{
		Limits: mistraltest.PerMinute(6000, 1e6), // never reached, but learnt and stored
		Reply: func(c mistraltest.Call) mistraltest.Reply {
			d.mu.Lock()
			defer d.mu.Unlock()
			d.arrivals = append(d.arrivals, time.Now())
			// Costs differ, so that a call lost cannot hide a call counted twice.
			return mistraltest.Reply{Text: "Hi", PromptTokens: 10, CompletionTokens: int64(c.Number), Duration: 120 * time.Millisecond}
		},
	})
	d.upstream = httptest.NewServer(d.api)
	t.Cleanup(d.upstream.Close)
	return d
}

// serve sends a burst through members, and checks the rate and everyone's accounts.
func (d *deployment) serve(t *testing.T, phase string, members ...member) {
	t.Helper()
	began, before := time.Now(), d.api.Counts().Attempts
	storetest.Burst(t, 36, members...)
	d.mu.Lock()
	arrivals := d.arrivals[before:]
	d.mu.Unlock()
	require.Len(t, arrivals, 36, phase)
	for i, at := range arrivals {
		require.GreaterOrEqual(t, at.Sub(began), time.Duration(i)*time.Second/perSecond, "%s: call %d is early", phase, i)
	}

	for i, m := range members {
		require.EventuallyWithT(t, func(c *assert.CollectT) {
			storetest.Burst(t, 1, m) // a replica learns the totals when it calls
			stats, charged := m.stats(), d.api.Counts().Tokens
			require.Len(c, stats.Quotas, 1)
			assert.Equal(c, charged, stats.Quotas[0].MonthTokens, "the model's month")
			assert.Equal(c, charged, budget-int64(stats.Budget.Remaining), "the budget")
		}, 10*time.Second, 50*time.Millisecond, "%s: replica %d", phase, i)
	}
}

// A member is a replica of either release. Its stop checks that the store never failed it.
type member struct {
	host  string
	via   http.RoundTripper
	stats func() mistralrate.Stats
	stop  func()
}

func (m member) RoundTrip(req *http.Request) (*http.Response, error) {
	req = req.Clone(req.Context())
	req.URL.Host, req.Host = m.host, m.host
	return m.via.RoundTrip(req)
}

func (d *deployment) startCurrent(t *testing.T) member {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	require.NoError(t, err)
	transport := replica(d.redis, nil, mistralrate.WithStoreRequired(), mistralrate.WithMonthlyBudget(budget),
		mistralrate.WithLimits(mistralrate.Limits{RequestsPerSecond: perSecond, TokensPerMonth: perMonth}),
		mistralrate.WithLogger(slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelError}))))
	return member{strings.TrimPrefix(d.upstream.URL, "http://"), transport, transport.Stats, func() {
		require.NoError(t, transport.Flush(t.Context()))
		require.NoError(t, log.Close())
		errors, err := os.ReadFile(log.Name())
		require.NoError(t, err)
		assert.Empty(t, string(errors))
	}}
}

func (d *deployment) startReleased(t *testing.T, binary string) member {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), binary, "-listen", "127.0.0.1:0", "-upstream", d.upstream.URL,
		"-redis", "redis://"+d.redis.Addr, "-redis-required", "-monthly-budget", fmt.Sprint(budget),
		"-requests-per-second", fmt.Sprint(perSecond), "-tokens-per-month", fmt.Sprint(perMonth))
	stderr, err := cmd.StderrPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	log := bufio.NewReader(stderr)
	line, _ := log.ReadString('\n')
	address := regexp.MustCompile(`address=(\S+)`).FindStringSubmatch(line)
	require.NotNil(t, address, line)

	client := &http.Transport{DisableKeepAlives: true} // an idle connection can delay the proxy's exit
	return member{host: address[1], via: client, stats: func() (stats mistralrate.Stats) {
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+address[1]+"/stats", nil)
		resp, err := client.RoundTrip(req)
		require.NoError(t, err)
		defer func() { _ = resp.Body.Close() }()
		require.NoError(t, json.NewDecoder(resp.Body).Decode(&stats))
		return stats
	}, stop: func() {
		require.NoError(t, cmd.Process.Signal(syscall.SIGTERM))
		rest, _ := io.ReadAll(log)
		require.NoError(t, cmd.Wait(), "%s", rest)
		assert.NotContains(t, string(rest), "level=ERROR")
	}}
}
