package redisstore

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	defaultTimeout = 500 * time.Millisecond
	// Any command may have to connect first: TCP, TLS and the client's greetings,
	// twice over if it must ask a cluster or a sentinel for the way.
	connectRoundTrips = 16
	// No command is waited for longer than this many timeouts.
	connectTimeouts = 5
)

// errTimeout is not context.DeadlineExceeded, which callers would take for their own deadline.
var errTimeout = errors.New("no reply in time")

func (s *Store) timeout() time.Duration { return cmp.Or(max(s.Timeout, 0), defaultTimeout) }

// commandTimeout is the time that connecting would take at the distance last measured.
// The client does not say when it connects, so every command is allowed it.
func (s *Store) commandTimeout() time.Duration {
	longest := connectTimeouts * s.timeout()
	connecting := cmp.Or(connectRoundTrips*time.Duration(s.latency.Load()), longest)
	return min(max(connecting, s.timeout()), longest)
}

// eval sends one script, with go-redis's untyped arguments. It does not rely on
// a context to end the wait, since by default a client ignores deadlines.
func (s *Store) eval(ctx context.Context, script string, keys []string, args ...any) ([]string, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	done := make(chan *redis.Cmd, 1)
	go func() {
		// The command may outlast the wait for it: a late reply shows that Redis is now further away.
		ctx, cancel := context.WithTimeout(ctx, connectTimeouts*s.timeout())
		defer cancel()
		start := time.Now()
		cmd := s.client.Eval(ctx, script, keys, args...)
		if cmd.Err() == nil {
			s.latency.Store(max(1, int64(time.Since(start))))
		}
		done <- cmd
	}()
	select {
	case cmd := <-done:
		if !errors.Is(cmd.Err(), context.DeadlineExceeded) {
			return cmd.StringSlice()
		}
	case <-time.After(s.commandTimeout()):
	case <-ctx.Done():
	}
	return nil, cmp.Or(ctx.Err(), errTimeout)
}
