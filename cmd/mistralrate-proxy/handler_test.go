package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

const (
	chatPath = "/v1/chat/completions"
	chatBody = `{"model":"m","messages":[{"role":"user","content":"hi"}]}`
)

func serve(t *testing.T, h http.Handler) string {
	t.Helper()
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return server.URL
}

// inProcess starts the proxy's handler, configured by args, in front of upstream.
func inProcess(t *testing.T, upstream http.Handler, args ...string) string {
	t.Helper()
	c, err := parseFlags(append(args, "-upstream", serve(t, upstream)), io.Discard)
	require.NoError(t, err)
	return serve(t, newHandler(c.upstream, mistralrate.NewTransport(nil, c.options...), c.maxBuffered, slog.New(slog.DiscardHandler)))
}

type answer struct {
	status int
	header http.Header
	body   string
	err    error
}

func post(ctx context.Context, proxy, body string, headers ...string) answer {
	req, _ := http.NewRequestWithContext(ctx, http.MethodPost, proxy+chatPath, strings.NewReader(body))
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	return send(http.DefaultClient, req)
}

func send(client *http.Client, req *http.Request) answer {
	resp, err := client.Do(req)
	if err != nil {
		return answer{err: err}
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	return answer{resp.StatusCode, resp.Header, string(body), err}
}

func get(t *testing.T, url string) answer {
	t.Helper()
	req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	return send(http.DefaultClient, req)
}

func statsOf(t *testing.T, proxy string) (stats mistralrate.Stats) {
	t.Helper()
	assert.NoError(t, json.Unmarshal([]byte(get(t, proxy+"/stats").body), &stats))
	return stats
}

func awaitQueued(t *testing.T, proxy string, n int) {
	t.Helper()
	require.Eventually(t, func() bool {
		quotas := statsOf(t, proxy).Quotas
		return len(quotas) == 1 && quotas[0].Queued == n
	}, 20*time.Second, 5*time.Millisecond)
}

func TestItForwardsToItsUpstreamOnly(t *testing.T) {
	var strayed atomic.Bool
	other := serve(t, http.HandlerFunc(func(http.ResponseWriter, *http.Request) { strayed.Store(true) }))
	proxy := inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.NotContains(t, other, r.Host)
		assert.Empty(t, r.Header.Get(priorityHeader))
		_, _ = io.WriteString(w, r.Header.Get("Authorization")+" "+r.RequestURI)
	}))
	proxyURL, err := url.Parse(proxy)
	require.NoError(t, err)
	asHTTPProxy := &http.Client{Transport: &http.Transport{Proxy: http.ProxyURL(proxyURL)}}
	defer asHTTPProxy.CloseIdleConnections()

	for client, target := range map[*http.Client]string{http.DefaultClient: proxy, asHTTPProxy: other} {
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, target+"/v1/models?page=2", nil)
		req.Host = strings.TrimPrefix(other, "http://")
		req.Header = http.Header{"Authorization": {"Bearer key"}, priorityHeader: {"High"}}
		assert.Equal(t, "Bearer key /v1/models?page=2", send(client, req).body)
	}
	tunnel, _ := http.NewRequestWithContext(t.Context(), http.MethodConnect, proxy, nil)
	tunnel.Host = strings.TrimPrefix(other, "http://")
	assert.Equal(t, http.StatusBadRequest, send(http.DefaultClient, tunnel).status)
	assert.False(t, strayed.Load())
}

func TestStreamsAreFlushed(t *testing.T) {
	proxy := inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		_, _ = io.WriteString(w, "data: first\n")
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	}))
	req, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, proxy+chatPath, strings.NewReader(chatBody))
	resp, err := http.DefaultClient.Do(req)
	require.NoError(t, err)
	defer func() { _ = resp.Body.Close() }()
	line, err := bufio.NewReader(resp.Body).ReadString('\n')
	require.NoError(t, err)
	assert.Equal(t, "data: first\n", line)
}

func TestUsageIsReadWhateverTheCallerAccepts(t *testing.T) {
	api := mistraltest.NewServer(mistraltest.Config{Headers: mistraltest.NoHeaders})
	proxy := inProcess(t, api)
	assert.Contains(t, post(t.Context(), proxy, chatBody, "Accept-Encoding", "br, gzip, zstd").body, "Bonjour")
	assert.Equal(t, api.Counts().Tokens, statsOf(t, proxy).MonthTokens)
	assert.Equal(t, "ok\n", get(t, proxy+"/healthz").body)
}

func TestPriorityAndHangingUp(t *testing.T) {
	arrived, proceed := make(chan string), make(chan struct{})
	proxy := inProcess(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		arrived <- r.Header.Get("Name")
		<-proceed
	}), "-max-concurrent", "1")
	go post(t.Context(), proxy, chatBody)
	<-arrived

	leaving, leave := context.WithCancel(t.Context())
	go post(leaving, proxy, chatBody, "Name", "gone", priorityHeader, "high")
	go post(t.Context(), proxy, chatBody, "Name", "low", priorityHeader, "low")
	awaitQueued(t, proxy, 2)
	leave()
	awaitQueued(t, proxy, 1)
	go post(t.Context(), proxy, chatBody, "Name", "normal")
	awaitQueued(t, proxy, 2)
	close(proceed)
	assert.Equal(t, []string{"normal", "low"}, []string{<-arrived, <-arrived})
	assert.Equal(t, http.StatusBadRequest, post(t.Context(), proxy, chatBody, priorityHeader, "urgent").status)
}

func TestARefusalIsA429InMistralsShape(t *testing.T) {
	proxy := inProcess(t, mistraltest.NewServer(mistraltest.Config{}), "-requests-per-second", "0.001", "-max-wait", "1s")
	require.Equal(t, http.StatusOK, post(t.Context(), proxy, chatBody).status)
	got := post(t.Context(), proxy, chatBody)
	assert.Equal(t, http.StatusTooManyRequests, got.status)
	assert.Equal(t, "false", got.header.Get("X-Should-Retry"))
	assert.Regexp(t, `^(9\d\d|1000)$`, got.header.Get("Retry-After"))
	assert.Regexp(t, `^{"object":"error","message":".+","type":"rate_limited","param":null,"code":"wait_too_long"}`, got.body)
}

func TestMemoryForBodiesIsBounded(t *testing.T) {
	proxy := inProcess(t, mistraltest.NewServer(mistraltest.Config{}), "-requests-per-second", "0.001", "-max-buffered-mib", "1")
	of := func(size int) string { return strings.Replace(chatBody, "hi", strings.Repeat("x", size), 1) }
	require.Equal(t, http.StatusOK, post(t.Context(), proxy, chatBody).status)
	assert.Equal(t, http.StatusRequestEntityTooLarge, post(t.Context(), proxy, of(600_000)).status)

	go post(t.Context(), proxy, of(300_000))
	awaitQueued(t, proxy, 1)
	got := post(t.Context(), proxy, of(300_000))
	assert.Equal(t, http.StatusTooManyRequests, got.status)
	assert.Contains(t, got.body, "-max-buffered-mib")
}

func TestLargeBodiesArriveWhole(t *testing.T) {
	for size, attempts := range map[int64]int32{maxHeld: 2, maxHeld + 1: 1} {
		var seen atomic.Int32
		proxy := inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			n, _ := io.Copy(io.Discard, r.Body)
			assert.Equal(t, size, n)
			if seen.Add(1) == 1 {
				w.Header().Set("Retry-After", "0.01")
				w.WriteHeader(http.StatusTooManyRequests)
			}
		}))
		chunked := io.MultiReader(strings.NewReader(strings.Repeat("x", int(size))))
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, proxy+"/v1/files", chunked)
		require.NoError(t, send(http.DefaultClient, req).err)
		assert.Equal(t, attempts, seen.Load())
	}
}

// stalling is a connection on which a read with a deadline times out, and one without hangs.
type stalling struct {
	http.ResponseWriter
	deadline time.Time
}

func (s *stalling) SetReadDeadline(at time.Time) error { //nolint:unparam // http.ResponseController looks for this signature.
	s.deadline = at
	return nil
}

func (s *stalling) Read([]byte) (int, error) {
	if s.deadline.IsZero() {
		return 0, errors.New("hangs")
	}
	return 0, os.ErrDeadlineExceeded
}

func TestABodyOfAnySizeHasADeadline(t *testing.T) {
	for _, length := range []int64{-1, 1, maxHeld + 1} {
		conn := &stalling{}
		r := &http.Request{Body: io.NopCloser(conn), ContentLength: length}
		err := (&claim{memory: &memory{limit: 1 << 30}}).bufferBody(conn, r)
		if err == nil {
			_, err = io.ReadAll(r.Body)
		}
		assert.ErrorIs(t, err, os.ErrDeadlineExceeded, length)
	}
}

func TestFlags(t *testing.T) {
	c, err := parseFlags(nil, io.Discard)
	require.NoError(t, err)
	assert.Equal(t, "127.0.0.1:8787 https://api.mistral.ai", c.listen+" "+c.upstream.String())

	var help strings.Builder
	_, err = parseFlags([]string{"-help"}, &help)
	require.ErrorIs(t, err, flag.ErrHelp)
	assert.Regexp(t, `(?s)Example:.*-max-wait`, help.String())

	for _, args := range [][]string{
		{"-upstream", "localhost"}, {"-upstream", "http://user:secret@localhost"}, {"-redis", "redis://:secret@local host"},
		{"-redis-required"}, {"-max-buffered-mib", "0"}, {"-max-wait", "5"}, {"-max-wait", "-1s"}, {"-max-queue", "0"}, {"-redis-prefix", "a:"},
	} {
		_, err := parseFlags(args, io.Discard)
		require.ErrorContains(t, err, args[0])
		assert.NotContains(t, err.Error(), "secret")
	}
}
