package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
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

	patience = time.Minute // for what takes a moment on an idle machine
)

func serve(t *testing.T, h http.Handler) string {
	t.Helper()
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return server.URL
}

// A logBuffer holds a log while it is being written.
type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// A local is the proxy in the test's own process.
type local struct {
	*handler
	url     string
	log     *logBuffer
	stop    func()        // as a signal would
	stopped chan struct{} // closed when it has drained
}

// inProcess starts the proxy, configured by args, in front of upstream.
func inProcess(t *testing.T, upstream http.Handler, args ...string) local {
	t.Helper()
	return inProcessOver(t, newBase(wideWindow), append(args, "-upstream", serve(t, upstream))...)
}

func inProcessOver(t *testing.T, base http.RoundTripper, args ...string) local {
	t.Helper()
	c, err := parseFlags(args, nil, io.Discard)
	require.NoError(t, err)
	log := &logBuffer{}
	h, err := newHandler(c, base, newLogger(c, log))
	require.NoError(t, err)
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)

	ctx, stop := context.WithCancel(t.Context())
	p := local{h, "http://" + listener.Addr().String(), log, stop, make(chan struct{})}
	go func() {
		defer close(p.stopped)
		assert.NoError(t, h.serve(ctx, listener))
	}()
	t.Cleanup(func() { stop(); <-p.stopped })
	return p
}

// dial sends text on a connection of its own, as a caller that misbehaves would.
func dial(t *testing.T, proxy, text string) net.Conn {
	t.Helper()
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(proxy, "http://"))
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
	_, err = io.WriteString(conn, text)
	require.NoError(t, err)
	return conn
}

func postHead(length int) string {
	return fmt.Sprintf("POST %s HTTP/1.1\r\nHost: proxy\r\nContent-Length: %d\r\n\r\n", chatPath, length)
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	require.Eventually(t, done, patience, 5*time.Millisecond, what)
}

type answer struct {
	status int
	header http.Header
	body   string
	err    error
}

// client keeps no connections, which would hold up a proxy that stops.
var client = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

func request(ctx context.Context, method, url string, body io.Reader, headers ...string) answer {
	req, _ := http.NewRequestWithContext(ctx, method, url, body)
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	return send(client, req)
}

func post(ctx context.Context, proxy, body string, headers ...string) answer {
	return request(ctx, http.MethodPost, proxy+chatPath, strings.NewReader(body), headers...)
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

func get(t *testing.T, url string, headers ...string) answer {
	t.Helper()
	return request(t.Context(), http.MethodGet, url, nil, headers...)
}

func statsOf(t *testing.T, proxy string) (s status) {
	t.Helper()
	assert.NoError(t, json.Unmarshal([]byte(get(t, proxy+"/stats").body), &s))
	return s
}

func awaitQueued(t *testing.T, proxy string, n int) {
	t.Helper()
	await(t, "the queue", func() bool {
		return slices.ContainsFunc(statsOf(t, proxy).Quotas, func(q mistralrate.QuotaStats) bool { return q.Model == "m" && q.Queued == n })
	})
}

func unlimited() *mistraltest.Server { return mistraltest.NewServer(mistraltest.Config{}) }
