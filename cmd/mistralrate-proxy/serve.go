package main

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// serve answers callers until ctx has ended and their calls have too.
func (h *handler) serve(ctx context.Context, listener net.Listener) error {
	h.trustedHosts = ownNames(listener.Addr(), h.allowedHosts)
	server := &http.Server{
		Handler:           h,
		ReadHeaderTimeout: 10 * time.Second,
		MaxHeaderBytes:    64 << 10,
		IdleTimeout:       2 * time.Minute,
		ConnState:         h.connections.track,
		ErrorLog:          slog.NewLogLogger(h.logger.Handler(), slog.LevelWarn),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(writeTimeoutListener{Listener: listener, timeout: h.callerTimeout}) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}

	server.SetKeepAlivesEnabled(false) // A balancer can then move callers to another replica.
	h.traffic.drain(h.socketGrace, h.logger)
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	_ = server.Shutdown(ctx) // This waits for the last bytes of the last answers.
	return nil
}

// A writeTimeoutListener's connections give each write a deadline, so that a
// caller who stops reading loses its call and frees its slot.
type writeTimeoutListener struct {
	net.Listener
	timeout time.Duration
}

func (l writeTimeoutListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return writeTimeoutConn{Conn: conn, timeout: l.timeout}, nil
}

type writeTimeoutConn struct {
	net.Conn
	timeout time.Duration
}

func (c writeTimeoutConn) Write(p []byte) (int, error) {
	_ = c.SetWriteDeadline(time.Now().Add(c.timeout))
	return c.Conn.Write(p)
}

// CloseWrite is how net/http gets an error through to a caller who is still sending.
func (c writeTimeoutConn) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return errors.ErrUnsupported
}
