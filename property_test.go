package mistralrate_test

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

// chaos is a base that answers at random: faults, 429s of every kind, and
// readings that contradict each other and arrive out of order.
type chaos struct {
	mu       sync.Mutex
	random   *rand.Rand
	sent     []time.Time
	open     map[*chaosBody]bool
	mostOpen int
	served   int64
}

const chaosCost = 10

type chaosBody struct {
	io.Reader
	ctx   context.Context
	chaos *chaos
}

func (b *chaosBody) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	if err != nil {
		_ = b.Close()
	}
	return n, err
}

func (b *chaosBody) Close() error {
	b.chaos.mu.Lock()
	defer b.chaos.mu.Unlock()
	delete(b.chaos.open, b)
	return nil
}

func (c *chaos) RoundTrip(req *http.Request) (*http.Response, error) {
	body := &chaosBody{ctx: req.Context(), chaos: c}
	c.mu.Lock()
	c.sent, c.open[body] = append(c.sent, time.Now()), true
	live := 0
	for b := range c.open {
		if b.ctx.Err() == nil {
			live++
		}
	}
	c.mostOpen = max(c.mostOpen, live)
	limit := []int64{0, 1, 5, 60, 1000}[c.random.IntN(5)]
	reading := pair([]string{"req-minute", "req-10-second", "tokens-minute", "tokens-month", "pages-minute"}[c.random.IntN(5)], limit, c.random.Int64N(limit+1))
	s := step{headers: reading + fmt.Sprint("x-ratelimit-tokens-query-cost: ", chaosCost), body: "{}"}
	if c.random.IntN(3) == 0 {
		s = []step{{err: io.ErrUnexpectedEOF}, {status: 503}, {status: 400}, {status: 429}, {status: 429, headers: reading},
			{status: 429, headers: "retry-after: 3"}, {status: 429, body: `{"code":"3505"}`}}[c.random.IntN(7)]
	}
	takes := time.Duration(c.random.Int64N(int64(20 * time.Second)))
	c.mu.Unlock()

	time.Sleep(takes)
	if s.err != nil || s.status != 0 {
		_ = body.Close()
		return script(s).RoundTrip(req.WithContext(context.WithoutCancel(req.Context())))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.served++
	resp := s.response()
	body.Reader, resp.Body = resp.Body, body
	return resp, nil
}

// A caller who waited for ever would be a deadlock, or outlast the day that the test allows.
func TestInvariantsUnderAnyMix(t *testing.T) {
	for seed := range uint64(60) {
		simulate(t, fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 1))
			limits := mistralrate.Limits{RequestsPerSecond: []float64{0.08, 1, 50}[random.IntN(3)], MaxConcurrent: 1 + random.IntN(8), TokensPerMinute: 30 + random.Int64N(500)}
			base := &chaos{random: rand.New(rand.NewPCG(seed, 2)), open: map[*chaosBody]bool{}}
			provider, _ := tracing(t)
			transport := limited(base, limits, provider, mistralrate.WithMonthlyBudget(1e6), mistralrate.WithMaxQueue(10+random.IntN(100)))

			start := time.Now()
			var calls sync.WaitGroup
			for range 80 {
				ctx, cancel := context.WithCancel(mistralrate.ContextWithPriority(t.Context(), mistralrate.Priority(random.IntN(3)-1)))
				after, habit := time.Duration(random.Int64N(int64(time.Minute))), random.IntN(5)
				calls.Go(func() { misbehave(ctx, cancel, transport, habit, after) })
				time.Sleep(time.Duration(random.IntN(3)) * time.Second)
			}
			calls.Wait()
			time.Sleep(time.Second)

			assert.Less(t, time.Since(start), 24*time.Hour)
			assert.LessOrEqual(t, base.mostOpen, limits.MaxConcurrent)
			for i := 1; i < len(base.sent); i++ {
				require.GreaterOrEqual(t, base.sent[i].Sub(base.sent[i-1]).Seconds()*limits.RequestsPerSecond, 1-1e-12)
			}
			stats, quota := transport.Stats(), onlyQuota(t, transport)
			assert.Zero(t, quota.InFlight)
			assert.Zero(t, quota.Queued)
			assert.EqualValues(t, len(base.sent), quota.Requests)
			assert.GreaterOrEqual(t, quota.Tokens, base.served*chaosCost)
			assert.InDelta(t, 1e6-float64(quota.Tokens), stats.Budget.Remaining, 0)
		})
	}
}

func misbehave(ctx context.Context, cancel func(), transport http.RoundTripper, habit int, after time.Duration) {
	defer cancel()
	switch habit {
	case 0:
		time.AfterFunc(after, cancel)
	case 1:
		var stop func()
		ctx, stop = context.WithTimeout(ctx, after)
		defer stop()
	}
	resp, err := transport.RoundTrip(post(ctx, chatURL, chatBody("m", strings.Repeat("x", int(after.Seconds())))))
	if err != nil || habit == 2 { // the body is left to the context
		return
	}
	time.Sleep(after / 10)
	_, _ = io.Copy(io.Discard, resp.Body)
	_, _ = resp.Body.Close(), resp.Body.Close()
}
