// Package allowance keeps retries from multiplying the traffic of an outage.
package allowance

import (
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// A retry costs two credits and a success earns one, so faults on up to a
// third of attempts can be retried for ever. Credit also returns with time,
// and all of it once nothing has failed for a while.
const (
	retryCost = 2
	capacity  = 100 * retryCost
	refill    = 15 * time.Second // for each credit
	calm      = 2 * time.Minute
	maxKeys   = 4096
)

// Retries is a budget of retries for each key. The zero value is ready, and full.
type Retries[K comparable] struct {
	mu      sync.Mutex
	buckets map[K]*bucket // only those that are not full
}

type bucket struct {
	*rate.Limiter
	failedAt time.Time
}

// Spend reports whether key can afford a retry, and charges it if so.
func (r *Retries[K]) Spend(key K) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	b, now := r.buckets[key], time.Now()
	if b == nil || now.Sub(b.failedAt) > calm {
		if r.buckets == nil || len(r.buckets) == maxKeys {
			r.buckets = map[K]*bucket{}
		}
		b = &bucket{Limiter: rate.NewLimiter(rate.Every(refill), capacity)}
		r.buckets[key] = b
	}
	b.failedAt = now
	return b.AllowN(now, retryCost)
}

// Earn credits key with a success.
func (r *Retries[K]) Earn(key K) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if b := r.buckets[key]; b != nil {
		now := time.Now()
		b.AllowN(now, -1) // nobody waits on the bucket, so this is a plain refund
		if b.TokensAt(now) >= capacity {
			delete(r.buckets, key)
		}
	}
}
