package mistralrate

import (
	"context"
	"fmt"
	"time"
)

// A Store holds quotas for many processes. Packages redisstore and filestore provide one each.
// The transport does all the arithmetic; a store only has to be atomic.
type Store interface {
	// Update calls change with the value at key, or nil if there is none, and
	// the time on the store's clock. Unless change returns a nil value or an
	// error, Update writes the value, to expire after ttl. If the key has been
	// written meanwhile it starts again instead.
	//
	// Calls wait for Update, so it must give up soon when the store is slow.
	// It must not call change after it has returned.
	Update(ctx context.Context, key string, change func(old []byte, now time.Time) (value []byte, ttl time.Duration, err error)) error
}

// WithStore shares quotas with the other processes that use s, which should
// have the same options. While s fails, calls go on under this process's own
// view of the limits. By default quotas are kept in memory.
func WithStore(s Store) Option {
	return Option{name: "WithStore", usedBy: throttleLayer, apply: func(c *config) error {
		c.store = s
		return check(!isNil(s), "the store is nil")
	}}
}

// WithStoreRequired refuses calls while the store fails, for a budget that
// must not be overrun.
func WithStoreRequired() Option {
	return Option{name: "WithStoreRequired", usedBy: throttleLayer, apply: func(c *config) error {
		c.storeRequired = true
		return nil
	}}
}

// Flush hands the store any spend that it still lacks, as after an outage, and reports
// what it could not. Call it before a process exits. Called before any call, it
// brings the budget's spend into [Stats]. Without a store it does nothing.
// Like Stats, it reaches a throttle that is the transport's base.
func (t *Transport) Flush(ctx context.Context) error {
	if t.throttle == nil {
		return nil
	}
	if err := t.throttle.registry.Flush(ctx); err != nil {
		return fmt.Errorf("mistralrate: %w", err)
	}
	return nil
}
