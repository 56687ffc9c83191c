package sim

import (
	"context"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// A bucket is a minute's limit that refills steadily, and charges a call on
// arrival. The fake API has no such law, since no recording of Mistral shows it.
type bucket struct {
	resource mistraltest.Resource

	mu       sync.Mutex
	size     float64
	level    float64 // negative after an overdraft
	refilled time.Time
}

func newBucket(l mistraltest.Limit) *bucket {
	return &bucket{resource: l.Resource, size: float64(l.Max), level: float64(l.Max), refilled: time.Now()}
}

func (b *bucket) refillLocked() {
	b.level = min(b.size, b.level+b.size*time.Since(b.refilled).Minutes())
	b.refilled = time.Now()
}

func (b *bucket) resize(size int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refillLocked()
	b.size = float64(size)
}

// take charges c, and reports whether its request or its prompt fitted.
func (b *bucket) take(c *call) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refillLocked()
	need := c.prompt
	if b.resource == mistraltest.Requests {
		need = 1
	}
	if b.level < float64(need) {
		return false
	}
	b.level -= float64(c.cost(b.resource))
	return true
}

func (b *bucket) refund(c *call) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.level += float64(c.cost(b.resource))
}

func (b *bucket) writeHeaders(h http.Header) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refillLocked()
	suffix := string(b.resource) + "-minute"
	h.Set("x-ratelimit-limit-"+suffix, strconv.Itoa(int(b.size)))
	h.Set("x-ratelimit-remaining-"+suffix, strconv.Itoa(max(0, int(b.level))))
}

var rateLimited = &mistraltest.Fault{
	Status: http.StatusTooManyRequests,
	Body:   `{"object":"error","message":"Rate limit exceeded","type":"rate_limited","param":null,"code":"1300"}`,
}

// serveFromBucket puts the bucket in front of the fake API, which still has the other limits.
func (s *server) serveFromBucket(ctx context.Context, c *call) (*http.Response, error) {
	if !s.bucket.take(c) {
		refusal := errorResponse(rateLimited, s.dateIn(s.delay))
		s.bucket.writeHeaders(refusal.Header)
		if err := sleep(ctx, 2*s.delay); err != nil {
			return nil, err
		}
		return refusal, nil
	}
	resp, err := s.callAPI(ctx, c)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode != http.StatusOK {
		s.bucket.refund(c)
		return resp, nil
	}
	s.bucket.writeHeaders(resp.Header)
	return resp, nil
}
