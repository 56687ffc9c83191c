// Package redistest starts a Redis on loopback for a test.
package redistest

import (
	"net"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
)

// A Server is redis-server if that is installed, and otherwise miniredis.
// It keeps nothing on disk.
type Server struct {
	Addr string
	Real bool
	tb   testing.TB
	args []string
	stop func()
}

// Start returns a running server, with args for redis-server. In CI it must be the real one.
func Start(tb testing.TB, args ...string) *Server {
	tb.Helper()
	_, err := exec.LookPath("redis-server")
	if os.Getenv("CI") != "" {
		require.NoError(tb, err, "CI needs the real Redis")
	}
	s := &Server{Addr: FreeAddr(tb), Real: err == nil, tb: tb, args: args, stop: func() {}}
	tb.Cleanup(s.Stop)
	s.Restart()
	return s
}

// FreeAddr returns a loopback address that nothing listens on.
func FreeAddr(tb testing.TB) string {
	tb.Helper()
	listener, err := new(net.ListenConfig).Listen(tb.Context(), "tcp", "127.0.0.1:0")
	require.NoError(tb, err)
	require.NoError(tb, listener.Close())
	return listener.Addr().String()
}

// Stop kills the server.
func (s *Server) Stop() {
	s.stop()
	s.stop = func() {}
}

// Restart brings the server up again at the same address, empty.
func (s *Server) Restart() {
	s.Stop()
	if !s.Real {
		mini := miniredis.NewMiniRedis()
		require.NoError(s.tb, mini.StartAddr(s.Addr))
		s.stop = mini.Close
		return
	}
	host, port, _ := net.SplitHostPort(s.Addr)
	cmd := exec.CommandContext(s.tb.Context(), "redis-server", append([]string{"--bind", host, "--port", port, "--save", "", "--dir", s.tb.TempDir()}, s.args...)...)
	require.NoError(s.tb, cmd.Start())
	s.stop = func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	require.Eventually(s.tb, s.answers, 20*time.Second, 10*time.Millisecond)
}

// answers reports whether the server replies. It accepts connections on one port before it listens on the others.
func (s *Server) answers() bool {
	conn, err := new(net.Dialer).DialContext(s.tb.Context(), "tcp", s.Addr)
	if err != nil {
		return false
	}
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	_, _ = conn.Write([]byte("PING\r\n"))
	_, err = conn.Read(make([]byte, 1))
	return err == nil
}

// Client returns a new client, which the test's end closes.
func (s *Server) Client() *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: s.Addr})
	s.tb.Cleanup(func() { _ = client.Close() })
	return client
}

// NeedReal skips a test that miniredis cannot serve.
func (s *Server) NeedReal() {
	if !s.Real {
		s.tb.Skip("needs redis-server")
	}
}
