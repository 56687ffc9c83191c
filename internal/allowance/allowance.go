// Package allowance keeps retries from multiplying the traffic of an outage.
package allowance

import (
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// A retry costs two credits and a success earns one, so faults on up to a
// third of attempts can be retried for ever. Credit also returns with time.
const (
	retryCost = 2
	capacity  = 100 * retryCost
	refill    = 15 * time.Second // for each credit
	maxKeys   = 4096
)

// Retries is a budget of retries for each key. The zero value is ready, and full.
type Retries[K comparable] struct {
	mu      sync.Mutex
	buckets map[K]*rate.Limiter // only those that are not full
}

// Spend reports whether key can afford a retry, and charges it if so.
func (r *Retries[K]) Spend(key K) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	bucket := r.buckets[key]
	if bucket == nil {
		if r.buckets == nil || len(r.buckets) == maxKeys {
			r.buckets = map[K]*rate.Limiter{}
		}
		bucket = rate.NewLimiter(rate.Every(refill), capacity)
		r.buckets[key] = bucket
	}
	return bucket.AllowN(time.Now(), retryCost)
}

// Earn credits key with a success.
func (r *Retries[K]) Earn(key K) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if bucket := r.buckets[key]; bucket != nil {
		now := time.Now()
		bucket.AllowN(now, -1) // nobody waits on the bucket, so this is a plain refund
		if bucket.TokensAt(now) >= capacity {
			delete(r.buckets, key)
		}
	}
}
