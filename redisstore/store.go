// Package redisstore lets processes share their Mistral quotas through Redis.
//
//	transport := mistralrate.NewTransport(nil, mistralrate.WithStore(redisstore.New(client)))
//
// Each quota is one key. The store reads it with the time on Redis's clock, the
// transport does the arithmetic, and the store writes the result only if the
// key is unchanged.
package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// A Store is a mistralrate.Store on Redis. Set its fields before its first use.
type Store struct {
	// Prefix starts every key. The default is "mistralrate:".
	Prefix string
	// Timeout bounds one round trip, whatever the client's own timeouts
	// are. Connecting takes many, so a command gets up to five times Timeout until
	// Redis is known to be near. An update that loses to other replicas tries again
	// for four times Timeout. After that, calls go on under local limits. The default
	// is 500 ms.
	Timeout time.Duration

	client  redis.Scripter
	latency atomic.Int64 // of the last command that succeeded, in nanoseconds
}

// New returns a store on client: a single, Sentinel or Cluster client, which
// stays the caller's to close.
func New(client redis.UniversalClient) *Store { return &Store{client: client} }

// Update implements mistralrate.Store.
func (s *Store) Update(ctx context.Context, key string, change func(old []byte, now time.Time) ([]byte, time.Duration, error)) error {
	if s == nil || s.client == nil {
		return errors.New("redisstore: the client is nil")
	}
	// The braces are a hash tag, which keeps the value and its lock in one slot of a Cluster.
	key = cmp.Or(s.Prefix, "mistralrate:") + "{" + key + "}"
	u := update{store: s, keys: []string{key, key + lockSuffix}}
	if err := u.run(ctx, change); err != nil {
		return fmt.Errorf("redisstore: %s: %w", key, err)
	}
	return nil
}
