// Package redisstore lets processes share their Mistral quotas through Redis.
//
//	transport := mistralrate.NewTransport(nil, mistralrate.WithStore(redisstore.New(client)))
//
// Each quota is one key. The store reads it with the time on Redis's clock, the
// transport does the arithmetic, and the store writes the result only if the
// key is unchanged. No script touches two keys, so a Cluster needs no hash tags.
package redisstore

import (
	"cmp"
	"context"
	"crypto/sha1"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
)

// A Store is a mistralrate.Store on Redis. Set its fields before its first use.
type Store struct {
	// Prefix starts every key. The default is "mistralrate:".
	Prefix string
	// Timeout bounds each round trip, whatever the client's own timeouts are.
	// After that, calls go on under local limits. The default is 500 ms.
	Timeout time.Duration

	client redis.Scripter
}

// New returns a store on client: a single, Sentinel or Cluster client, which
// stays the caller's to close.
func New(client redis.UniversalClient) *Store { return &Store{client: client} }

// maxConflicts bounds the races that one update may lose.
const maxConflicts = 100

// swap returns the value and the time. Given arguments, it writes ARGV[2] if the
// value's SHA-1 is ARGV[1], and says whether it did. It takes a write that is
// already there for its own: the client resends commands whose replies it missed.
var swap = redis.NewScript(`
local value = redis.call('GET', KEYS[1]) or ''
if not ARGV[1] then
	local now = redis.call('TIME')
	return {value, tostring(now[1]), tostring(now[2])}
end
if redis.sha1hex(value) ~= ARGV[1] and value ~= ARGV[2] then
	return {'lost'}
end
redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
return {'written'}
`)

// Update implements mistralrate.Store.
func (s *Store) Update(ctx context.Context, key string, change func(old []byte, now time.Time) ([]byte, time.Duration, error)) error {
	if s == nil || s.client == nil {
		return errors.New("redisstore: the client is nil")
	}
	key = cmp.Or(s.Prefix, "mistralrate:") + key
	for conflicts := range maxConflicts {
		start := time.Now()
		old, now, err := s.read(ctx, key)
		if err != nil {
			return err
		}
		value, ttl, err := change(old, now)
		if value == nil || err != nil {
			return err
		}
		sum := sha1.Sum(old)
		reply, err := s.run(ctx, key, hex.EncodeToString(sum[:]), value, max(1, ttl.Milliseconds()))
		if err != nil || slices.Contains(reply, "written") {
			return err
		}
		// Replicas that lost together must not race again together.
		time.Sleep(rand.N(1 + min(time.Since(start)<<min(conflicts, 5), 50*time.Millisecond)))
	}
	return fmt.Errorf("redisstore: %s: other replicas wrote first %d times in a row", key, maxConflicts)
}

func (s *Store) read(ctx context.Context, key string) (value []byte, now time.Time, err error) {
	reply, err := s.run(ctx, key)
	if err != nil {
		return nil, now, err
	}
	if len(reply) != 3 {
		return nil, now, fmt.Errorf("redisstore: %s: a reply has %d parts, not 3", key, len(reply))
	}
	seconds, _ := strconv.ParseInt(reply[1], 10, 64)
	micros, _ := strconv.ParseInt(reply[2], 10, 64)
	if reply[0] != "" {
		value = []byte(reply[0])
	}
	return value, time.Unix(seconds, micros*1000), nil
}

// run makes one round trip, with go-redis's untyped arguments. It does not rely
// on ctx to end the wait, since by default a client ignores deadlines.
func (s *Store) run(ctx context.Context, key string, args ...any) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(max(s.Timeout, 0), 500*time.Millisecond))
	defer cancel()
	done := make(chan *redis.Cmd, 1)
	go func() { done <- swap.Run(ctx, s.client, []string{key}, args...) }()

	var err error
	select {
	case cmd := <-done:
		var reply []string
		if reply, err = cmd.StringSlice(); err == nil {
			return reply, nil
		}
	case <-ctx.Done():
		err = ctx.Err()
	}
	if errors.Is(err, context.DeadlineExceeded) { // not to be taken for the caller's deadline
		err = errors.New("no reply in time")
	}
	return nil, fmt.Errorf("redisstore: %s: %w", key, err)
}
