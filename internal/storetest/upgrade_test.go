//go:build unix

package storetest_test

import (
	"bufio"
	"context"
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
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/filestore"
	"github.com/mistralrate/mistralrate/internal/redistest"
	"github.com/mistralrate/mistralrate/internal/storetest"
	"github.com/mistralrate/mistralrate/mistraltest"
	"github.com/mistralrate/mistralrate/redisstore"
)

const perSecond, perMonth, budget = 20, 500_000, 1_000_000

// A backend returns a released proxy's flags for a new store, and a way for today's code to open it.
type backend func(*testing.T) (flags []string, open func() mistralrate.Store)

func onRedis(t *testing.T) ([]string, func() mistralrate.Store) {
	server := redistest.Start(t)
	return []string{"-redis", "redis://" + server.Addr, "-redis-required"}, func() mistralrate.Store {
		store := redisstore.New(server.Client())
		store.Timeout = 5 * time.Second // A busy test machine must not pass for an outage.
		return store
	}
}

func onFiles(t *testing.T) ([]string, func() mistralrate.Store) {
	dir := t.TempDir()
	return []string{"-state", dir, "-store-required"}, func() mistralrate.Store {
		store, err := filestore.New(dir)
		require.NoError(t, err)
		return store
	}
}

func TestReleasesShareAStoreWithTodaysCode(t *testing.T) {
	if testing.Short() {
		t.Skip("builds the released proxies")
	}
	type backends map[string]backend
	type scenarios map[string]func(*testing.T, *deployment)
	allBackends := backends{"Redis": onRedis, "files": onFiles}
	allScenarios := scenarios{"a rolling upgrade": rollingUpgrade, "a Retry-After": storedWait, "an outage": storedOutage, "two priorities": mixedPriorities}
	releases := []struct {
		commit    string
		backends  backends
		scenarios scenarios
	}{
		{
			// The first release had no file store, and did not store its outages.
			commit:    "eabbe8a",
			backends:  backends{"Redis": onRedis},
			scenarios: scenarios{"a rolling upgrade": rollingUpgrade, "a Retry-After": storedWait},
		},
		{commit: "998f5a3", backends: allBackends, scenarios: allScenarios},
		{commit: "917d313", backends: allBackends, scenarios: allScenarios},
	}
	for _, release := range releases {
		t.Run(release.commit, func(t *testing.T) {
			binary := buildRelease(t, release.commit)
			for store, backend := range release.backends {
				for name, scenario := range release.scenarios {
					t.Run(name+" on "+store, func(t *testing.T) { scenario(t, deploy(t, binary, backend)) })
				}
			}
		})
	}
}

func rollingUpgrade(t *testing.T, d *deployment) {
	first, second := d.startReleased(t), d.startReleased(t)
	d.serve(t, "released only", first, second)
	a, b := d.startCurrent(t), d.startCurrent(t)
	d.serve(t, "both", first, a, second, b)
	first.stop()
	second.stop()
	d.serve(t, "current only", a, b)
	again := d.startReleased(t)
	d.serve(t, "a released one again", again, a, b)
	a.stop()
	b.stop()
	d.serve(t, "rolled back", again)
	again.stop()
}

// storedWait has each release obey a pause that the other has stored.
func storedWait(t *testing.T, d *deployment) {
	d.eachWay(t, func(writer member, startReader func() member) {
		d.fault.Store(&mistraltest.Fault{Status: http.StatusTooManyRequests, Header: http.Header{"Retry-After": {"3"}}})
		d.callUntilPaused(t, writer, 1)
		limited := d.arrived()
		writer.stop()
		d.fault.Store(nil)

		reader := startReader()
		storetest.Burst(t, 1, reader)
		assert.GreaterOrEqual(t, d.arrived()[len(limited)].Sub(limited[len(limited)-1]), 3*time.Second)
		reader.stop()
	})
}

// storedOutage has each release probe with one call after an outage that the other has met.
func storedOutage(t *testing.T, d *deployment) {
	d.eachWay(t, func(writer member, startReader func() member) {
		storetest.Burst(t, 4, writer) // It learns the limits, so no cold start holds calls back.
		d.fault.Store(mistraltest.Unavailable())
		d.callUntilPaused(t, writer, 30)
		writer.stop()
		d.fault.Store(nil)

		reader, failed := startReader(), len(d.arrived())
		storetest.Burst(t, 4, reader)
		served := d.arrived()[failed:]
		assert.GreaterOrEqual(t, served[1].Sub(served[0]), answerTakes, "the rest wait for the probe")
		reader.stop()
	})
}

func (d *deployment) eachWay(t *testing.T, story func(writer member, startReader func() member)) {
	t.Helper()
	story(d.startReleased(t), func() member { return d.startCurrent(t) })
	story(d.startCurrent(t), func() member { return d.startReleased(t) })
}

// callUntilPaused makes n calls, and abandons them once m shows a pause.
func (d *deployment) callUntilPaused(t *testing.T, m member, n int) {
	t.Helper()
	ctx, abandon := context.WithCancel(t.Context())
	var calls sync.WaitGroup
	defer calls.Wait()
	defer abandon()
	for range n {
		calls.Go(func() { _, _ = storetest.Call(ctx, m) })
	}
	require.Eventually(t, func() bool {
		quotas := m.stats().Quotas
		return len(quotas) == 1 && quotas[0].PausedUntil.After(time.Now())
	}, 20*time.Second, 10*time.Millisecond)
}

func buildRelease(t *testing.T, release string) (binary string) {
	t.Helper()
	dir := t.TempDir()
	if out, err := exec.CommandContext(t.Context(), "git", "-C", "../..", "archive", "-o", filepath.Join(dir, "source.tar"), release).CombinedOutput(); err != nil {
		require.Empty(t, os.Getenv("CI"), "CI needs commit %s: %v: %s", release, err, out)
		t.Skipf("needs git, and commit %s", release)
	}
	build := exec.CommandContext(t.Context(), "sh", "-c", "tar -xf source.tar && go build -o proxy ./cmd/mistralrate-proxy")
	build.Dir = dir
	out, err := build.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return filepath.Join(dir, "proxy")
}

// answerTakes is several of the gaps between calls.
const answerTakes = 200 * time.Millisecond

// A deployment is one API and one store, which replicas join and leave.
type deployment struct {
	api      *mistraltest.Server
	upstream *httptest.Server
	fault    atomic.Pointer[mistraltest.Fault] // If it is set, every call gets it at once.

	binary string // of the released proxy
	flags  []string
	open   func() mistralrate.Store

	mu       sync.Mutex
	arrivals []time.Time
}

func deploy(t *testing.T, binary string, store backend) *deployment {
	t.Helper()
	d := &deployment{binary: binary}
	d.flags, d.open = store(t)
	d.api = mistraltest.NewServer(mistraltest.Config{
		Limits: mistraltest.PerMinute(6000, 1e6), // never reached, but learnt and stored
		Reply: func(c mistraltest.Call) mistraltest.Reply {
			d.mu.Lock()
			defer d.mu.Unlock()
			d.arrivals = append(d.arrivals, time.Now())
			if fault := d.fault.Load(); fault != nil {
				return mistraltest.Reply{Fault: fault}
			}
			// Costs differ, so that a call lost cannot hide a call counted twice.
			return mistraltest.Reply{Text: "Hi", PromptTokens: 10, CompletionTokens: int64(c.Number), Duration: answerTakes}
		},
	})
	d.upstream = httptest.NewServer(d.api)
	t.Cleanup(d.upstream.Close)
	return d
}

func (d *deployment) arrived() []time.Time {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.arrivals
}

// serve sends a burst through members, and checks the rate and everyone's accounts.
func (d *deployment) serve(t *testing.T, phase string, members ...member) {
	t.Helper()
	began, before := time.Now(), d.api.Counts().Attempts
	storetest.Burst(t, 36, members...)
	arrivals := d.arrived()[before:]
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
	transport := mistralrate.NewTransport(nil, mistralrate.WithStore(d.open()), mistralrate.WithStoreRequired(), mistralrate.WithMonthlyBudget(budget),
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

func (d *deployment) startReleased(t *testing.T) member {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), d.binary, append([]string{
		"-listen", "127.0.0.1:0", "-upstream", d.upstream.URL, "-monthly-budget", fmt.Sprint(budget),
		"-requests-per-second", fmt.Sprint(perSecond), "-tokens-per-month", fmt.Sprint(perMonth),
	}, d.flags...)...)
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
