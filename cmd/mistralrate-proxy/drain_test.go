package main

import (
	"bufio"
	"io"
	"log/slog"
	"net"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// echoSocket accepts an upgrade and sends back what it gets.
func echoSocket(w http.ResponseWriter) {
	conn, buffered, _ := http.NewResponseController(w).Hijack()
	defer func() { _ = conn.Close() }()
	_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
	_, _ = io.Copy(conn, buffered)
}

func openSocket(t *testing.T, proxy string) net.Conn {
	t.Helper()
	conn := dial(t, proxy, "GET /v1/audio/transcriptions/realtime?model=voice HTTP/1.1\r\nHost: proxy\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	require.NoError(t, err)
	require.NoError(t, resp.Body.Close())
	require.Equal(t, http.StatusSwitchingProtocols, resp.StatusCode)
	return conn
}

func TestWhileDraining(t *testing.T) {
	proceed := make(chan struct{})
	proxy := inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if isWebSocket(r) {
			echoSocket(w)
			return
		}
		select {
		case <-proceed:
		case <-t.Context().Done():
		}
	}), "-max-concurrent", "1", "-websocket-grace", "1h")
	socket := openSocket(t, proxy.url)
	answers := make(chan answer)
	for range 2 {
		go func() { answers <- post(t.Context(), proxy.url, chatBody) }()
	}
	awaitQueued(t, proxy.url, 1)
	assert.Equal(t, 1, statsOf(t, proxy.url).Quotas[1].InFlight, "the WebSocket")
	require.Equal(t, http.StatusOK, get(t, proxy.url+"/readyz").status)

	proxy.stop()
	await(t, "the drain", func() bool { return get(t, proxy.url+"/readyz").status == http.StatusServiceUnavailable })
	assert.Equal(t, "draining: calls=2 websockets=1\n", get(t, proxy.url+"/readyz").body)
	assert.Equal(t, underWay{Draining: true, Calls: 2, WebSockets: 1}, statsOf(t, proxy.url).Proxy.underWay)
	assert.Equal(t, http.StatusOK, get(t, proxy.url+"/healthz").status)
	assert.Equal(t, http.StatusOK, get(t, proxy.url+"/metrics").status)
	late := post(t.Context(), proxy.url, chatBody)
	assert.Equal(t, http.StatusServiceUnavailable, late.status)
	assert.Contains(t, late.body, `"code":"draining"`)

	close(proceed)
	assert.Equal(t, []int{http.StatusOK, http.StatusOK}, []int{(<-answers).status, (<-answers).status})
	_, _ = io.WriteString(socket, "still open\n")
	echo, _ := bufio.NewReader(socket).ReadString('\n')
	assert.Equal(t, "still open\n", echo)
	require.NoError(t, socket.Close())
	<-proxy.stopped
	assert.Regexp(t, `(?s)draining.* websockets=1.*drained websockets_cut=0`, proxy.log.String())
}

func TestHowLongADrainTakes(t *testing.T) {
	const grace = 20 * time.Second
	for _, c := range []struct{ call, socket, want time.Duration }{
		{time.Second, 5 * time.Second, 5 * time.Second},
		{time.Second, time.Hour, grace},
		{time.Minute, time.Hour, time.Minute},
	} {
		synctest.Test(t, func(t *testing.T) {
			var under traffic
			for socket, lasts := range map[bool]time.Duration{false: c.call, true: c.socket} {
				leave, _ := under.enter(socket)
				defer time.AfterFunc(lasts, leave).Stop()
			}
			began := time.Now()
			under.drain(grace, slog.New(slog.DiscardHandler))
			assert.WithinDuration(t, began.Add(c.want), time.Now(), 100*time.Millisecond)
		})
	}
}
