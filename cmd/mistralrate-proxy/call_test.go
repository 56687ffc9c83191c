package main

import (
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/http2"
)

// resetEveryStream is an HTTP/2 server that reads each request whole, counts it, and resets it with PROTOCOL_ERROR.
func resetEveryStream(conn net.Conn, requests *atomic.Int32) {
	defer func() { _ = conn.Close() }()
	_, _ = io.ReadFull(conn, make([]byte, len(http2.ClientPreface)))
	framer := http2.NewFramer(conn, conn)
	const window = 1 << 30
	for greeted := false; ; greeted = true {
		frame, err := framer.ReadFrame()
		if err != nil {
			return
		}
		if !greeted {
			_ = framer.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: window})
			_ = framer.WriteWindowUpdate(0, window)
		}
		if data, ok := frame.(*http2.DataFrame); ok && data.StreamEnded() {
			requests.Add(1)
			_ = framer.WriteRSTStream(data.StreamID, http2.ErrCodeProtocol)
		}
	}
}

func TestACallThatMustNotRunTwiceIsSentOnce(t *testing.T) {
	const conversation = `{"model":"m","inputs":"hi"}`
	for name, c := range map[string]struct{ path, body, flag string }{
		"a conversation":        {"/v1/conversations", conversation, ""},
		"under a stall timeout": {"/v1/conversations", conversation, "-stall-timeout=1h"},
		"an upload on disk":     {"/v1/files", strings.Repeat("x", maxInMemory+1), ""},
		"a chat with a tool":    {chatPath, `{"model":"m","messages":[],"tools":[{"type":"connector"}]}`, ""},
	} {
		t.Run(name, func(t *testing.T) {
			listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
			require.NoError(t, err)
			defer func() { _ = listener.Close() }()
			var requests atomic.Int32
			go func() {
				for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
					go resetEveryStream(conn, &requests)
				}
			}()
			base := newBase(wideWindow)
			base.Protocols = new(http.Protocols)
			base.Protocols.SetUnencryptedHTTP2(true)
			defer base.CloseIdleConnections()

			proxy := inProcessOver(t, base, append(strings.Fields(c.flag), "-upstream", "http://"+listener.Addr().String())...)
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
			defer cancel()
			got := request(ctx, http.MethodPost, proxy.url+c.path, strings.NewReader(c.body))
			assert.Contains(t, got.body, "PROTOCOL_ERROR")
			assert.EqualValues(t, 1, requests.Load())
		})
	}
}

func TestNetHTTPMayStillResendAChat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		status, _ := statusOf(t, simulate(t, roundTripFunc(func(r *http.Request) (*http.Response, error) {
			assert.NotNil(t, r.GetBody, "so that a stale connection costs no retry")
			return unlimited().RoundTrip(r)
		})))
		assert.Equal(t, http.StatusOK, status)
	})
}

func TestEachCallHasALineAtDebug(t *testing.T) {
	t.Parallel()
	proxy := inProcess(t, busyAtFirst(10*time.Millisecond), "-log-level", "DEBUG", "-model-limits", "slow=requests-per-second:0.001")
	awaitLine := func(pattern string) {
		t.Helper()
		require.EventuallyWithT(t, func(c *assert.CollectT) {
			assert.Regexp(c, "level=DEBUG msg=call method=POST path="+chatPath+" "+pattern+"\n", proxy.log.String())
		}, patience, 5*time.Millisecond)
	}
	request(t.Context(), http.MethodPost, proxy.url+chatPath+"?key=secret", strings.NewReader(strings.Replace(chatBody, "hi", "secret", 1)),
		"Authorization", "Bearer secret", tenantHeader, "Zoë B")
	awaitLine(`status=200 attempts=2 seconds=[\d.]+ .*model=m tenant="Zoë B" correlation_id=fake-2`)
	post(t.Context(), proxy.url, chatBody, priorityHeader, "urgent")
	awaitLine(`status=400 attempts=0 \S+ priority=urgent code=bad_priority`)

	const slow = `{"model":"slow"}`
	post(t.Context(), proxy.url, slow, "Authorization", "Bearer secret")
	leaving := dial(t, proxy.url, strings.Replace(postHead(len(slow)), "Host:", "Authorization: Bearer secret\r\nHost:", 1)+slow)
	await(t, "the queue", func() bool { return strings.Contains(get(t, proxy.url+"/stats").body, `"queued":1`) })
	require.NoError(t, leaving.Close())
	awaitLine(`status=0 attempts=0 \S+ model=slow`)
	assert.Equal(t, 4, strings.Count(proxy.log.String(), "msg=call "))
	assert.NotContains(t, proxy.log.String(), "secret")
}

func TestTheLogLevel(t *testing.T) {
	for level, want := range map[string]string{"": "INFO WARN", "debug": "DEBUG INFO WARN", "warn": "WARN", "error": ""} {
		c, err := parseFlags(nil, []string{"MISTRALRATE_LOG_LEVEL=" + level}, io.Discard)
		require.NoError(t, err)
		log := &logBuffer{}
		logger := newLogger(c, log)
		logger.Debug("")
		logger.Info("")
		logger.Warn("")
		for _, name := range []string{"DEBUG", "INFO", "WARN"} {
			assert.Equal(t, strings.Contains(want, name), strings.Contains(log.String(), name), "%s at %q", name, level)
		}
	}
}
