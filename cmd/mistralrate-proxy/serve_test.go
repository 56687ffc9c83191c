package main

import (
	"bufio"
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// pipes is a network in memory, on which synctest's clock runs.
type pipes struct {
	conns chan net.Conn
	close func()
}

func newPipes() pipes {
	conns := make(chan net.Conn)
	return pipes{conns, sync.OnceFunc(func() { close(conns) })}
}

func (p pipes) Addr() net.Addr { return &net.TCPAddr{} }
func (p pipes) Close() error   { p.close(); return nil }

func (p pipes) Accept() (net.Conn, error) {
	if conn, ok := <-p.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (p pipes) dial() net.Conn {
	near, far := net.Pipe()
	p.conns <- far
	return near
}

// simulate runs the proxy in a synctest bubble, and returns a function that sends it raw text.
func simulate(t *testing.T, upstream http.RoundTripper, args ...string) func(text string) *bufio.Reader {
	t.Helper()
	c, err := parseFlags(append(args, "-upstream", "http://127.0.0.1:1"), nil, io.Discard)
	require.NoError(t, err)
	h, err := newHandler(c, upstream, slog.New(slog.DiscardHandler))
	require.NoError(t, err)
	network := newPipes()
	var serving sync.WaitGroup
	serving.Go(func() { assert.NoError(t, h.serve(t.Context(), network)) })
	t.Cleanup(serving.Wait)
	return func(text string) *bufio.Reader {
		conn := network.dial()
		t.Cleanup(func() { _ = conn.Close() })
		_, err := io.WriteString(conn, text)
		require.NoError(t, err)
		return bufio.NewReader(conn)
	}
}

// statusOf makes a chat through a simulated proxy.
func statusOf(t *testing.T, call func(string) *bufio.Reader) (status int, body string) {
	t.Helper()
	got := readAnswer(t, call(postHead(len(chatBody))+chatBody))
	return got.status, got.body
}

func readAnswer(t *testing.T, conn *bufio.Reader) answer {
	t.Helper()
	resp, err := http.ReadResponse(conn, nil)
	require.NoError(t, err)
	defer func() { _ = resp.Body.Close() }()
	text, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return answer{status: resp.StatusCode, header: resp.Header, body: string(text)}
}

func answeringAfter(d time.Duration) *mistraltest.Server {
	return mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
		reply := mistraltest.DefaultReply(c)
		reply.Duration = d
		return reply
	}})
}

func TestOnlyACallerThatStopsReadingLosesItsSlot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const stream = `{"model":"m","stream":true}`
		call := simulate(t, answeringAfter(20*time.Minute), "-max-concurrent", "1") // minutes between words
		began := time.Now()
		// It reads at first: ReverseProxy's flush of the headers would otherwise wait on a mutex, and stop the clock.
		for stalling := call(postHead(len(stream)) + stream); time.Since(began) == 0; {
			_, err := stalling.ReadString('\n')
			require.NoError(t, err)
		}

		resp, err := http.ReadResponse(call(postHead(len(stream))+stream), nil)
		require.NoError(t, err)
		defer func() { _ = resp.Body.Close() }()
		assert.Less(t, time.Since(began), 10*time.Minute)
		text, err := io.ReadAll(resp.Body)
		require.NoError(t, err)
		assert.Contains(t, string(text), "[DONE]")
	})
}

func TestHeadersAreBoundedInTimeAndSize(t *testing.T) {
	const unfinished = "GET /healthz HTTP/1.1\r\nHost: proxy\r\n"
	synctest.Test(t, func(t *testing.T) {
		call := simulate(t, unlimited())
		began := time.Now()
		_, _ = io.Copy(io.Discard, call(unfinished))
		assert.Equal(t, 10*time.Second, time.Since(began))
	})
	got := get(t, inProcess(t, unlimited()).url+"/healthz", "Padding", strings.Repeat("x", 70<<10))
	assert.Equal(t, http.StatusRequestHeaderFieldsTooLarge, got.status)
}

// A fadingConn drops everything once it is silent, as a path that has lost its state does.
type fadingConn struct {
	net.Conn
	silent *atomic.Bool
}

func (c fadingConn) Write(p []byte) (int, error) {
	if c.silent.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func TestASilentHTTP2ConnectionIsReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var http2 http.Protocols
		http2.SetUnencryptedHTTP2(true)
		network := newPipes()
		upstream := &http.Server{Handler: unlimited(), Protocols: &http2}
		go func() { _ = upstream.Serve(network) }()
		defer func() { _ = upstream.Close() }()

		var latest atomic.Pointer[atomic.Bool]
		base := newBase(wideWindow)
		base.Protocols = &http2
		base.Proxy = nil
		base.DialContext = func(context.Context, string, string) (net.Conn, error) {
			latest.Store(new(atomic.Bool))
			return fadingConn{network.dial(), latest.Load()}, nil
		}
		call := simulate(t, base)
		for range 2 {
			began := time.Now()
			status, _ := statusOf(t, call)
			assert.Equal(t, http.StatusOK, status)
			assert.Less(t, time.Since(began), 35*time.Second)
			synctest.Wait()
			latest.Load().Store(true)
		}
	})
}
