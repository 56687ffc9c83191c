package behaviour_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/mistralrate/mistralrate"
)

// chaos is a base that answers at random: faults, 429s of every kind, and
// readings that contradict each other and arrive out of order.
type chaos struct {
	mu         sync.Mutex
	random     *rand.Rand
	calm       bool // it serves everything at once
	sent       map[string][]time.Time
	open       map[*chaosBody]bool
	mostOpen   int   // for one model
	priced     int64 // attempts whose cost the transport was told
	unanswered int64 // attempts that were given up before any answer
	deserted   int64 // those of them whose callers had left
}

const chaosCost = 10

type chaosBody struct {
	io.Reader
	ctx   context.Context
	model string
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

func oneOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func (c *chaos) arrive(body *chaosBody) step {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sent[body.model], c.open[body] = append(c.sent[body.model], time.Now()), true
	live := 0
	for b := range c.open {
		if b.model == body.model && b.ctx.Err() == nil {
			live++
		}
	}
	c.mostOpen = max(c.mostOpen, live)
	cost := fmt.Sprint("x-ratelimit-tokens-query-cost: ", chaosCost)
	if c.calm {
		return step{headers: cost, body: "{}"}
	}
	limit := oneOf[int64](c.random, 0, 1, 5, 60, 1000)
	reading := pair(oneOf(c.random, "req-minute", "req-10-second", "tokens-minute", "tokens-month", "pages-minute"), limit, c.random.Int64N(limit+1))
	s := step{headers: reading + cost, body: "{}"}
	if c.random.IntN(3) == 0 {
		s = oneOf(c.random, noDial, unavailable, overloaded, step{status: 400}, step{status: 429}, step{status: 429, headers: reading}, step{status: 429, headers: "retry-after: 3"})
	}
	s.takes = time.Duration(c.random.Int64N(int64(20 * time.Second)))
	return s
}

func (c *chaos) RoundTrip(req *http.Request) (*http.Response, error) {
	text, _ := io.ReadAll(req.Body)
	body := &chaosBody{ctx: req.Context(), model: gjson.GetBytes(text, "model").Str, chaos: c}
	resp, err := script(c.arrive(body)).RoundTrip(req)
	if err != nil || resp.StatusCode != http.StatusOK {
		_ = body.Close()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case err != nil && req.Context().Err() != nil:
		c.unanswered++
		if !errors.Is(context.Cause(req.Context()), mistralrate.ErrStalled) {
			c.deserted++
		}
	case err == nil && resp.StatusCode == http.StatusOK:
		c.priced++
		body.Reader, resp.Body = resp.Body, body
	}
	return resp, err
}

// A world is one draw of every option, on one transport or on two that share a store.
type world struct {
	limits     mistralrate.Limits
	budget     int64
	base       *chaos
	store      *fakeStore // nil for none
	transports []*mistralrate.Transport
}

func drawWorld(t *testing.T, random *rand.Rand) *world {
	t.Helper()
	w := &world{
		limits: mistralrate.Limits{
			RequestsPerSecond: oneOf(random, 0, 0.08, 1, 50), MaxConcurrent: random.IntN(5),
			TokensPerMinute: oneOf(random, 0, 30+random.Int64N(500)), TokensPerMonth: oneOf[int64](random, 0, 0, 200),
		},
		budget: oneOf[int64](random, 300, 1e5, 1e5),
		base:   &chaos{random: rand.New(rand.NewPCG(random.Uint64(), 0)), sent: map[string][]time.Time{}, open: map[*chaosBody]bool{}},
	}
	maybe := func(opt mistralrate.Option) mistralrate.Option { return oneOf(random, opt, mistralrate.Option{}) }
	provider, _ := tracing(t)
	opts := []mistralrate.Option{
		mistralrate.WithMonthlyBudget(w.budget), provider, mistralrate.WithOrganization("org"),
		maybe(mistralrate.WithMaxQueue(1 + random.IntN(30))), maybe(mistralrate.WithMaxWait(time.Minute)), maybe(mistralrate.WithMaxOutage(30 * time.Second)),
		maybe(mistralrate.WithMaxRetries(random.IntN(3))), maybe(mistralrate.WithBackoff(time.Millisecond, time.Second)), maybe(mistralrate.WithMaxRetryAfter(time.Second)),
		maybe(toSpare), maybe(mistralrate.WithStallTimeout(15 * time.Second)), maybe(mistralrate.WithAliases("m", "unused")), maybe(mistralrate.WithHosts("127.0.0.1")),
		maybe(mistralrate.WithLogger(slog.New(slog.DiscardHandler))), maybe(mistralrate.WithAlert(func(mistralrate.Alert) {})), maybe(mistralrate.WithAlertThreshold(0.1)),
	}
	if random.IntN(2) == 0 {
		w.store = &fakeStore{}
		w.store.lag.Store(int64(oneOf(random, 20*time.Millisecond, 300*time.Millisecond)))
		opts = append(opts, mistralrate.WithStore(w.store), maybe(mistralrate.WithStoreRequired()))
		w.transports = append(w.transports, limited(w.base, w.limits, opts...))
	}
	w.transports = append(w.transports, limited(w.base, w.limits, opts...))
	return w
}

// A caller who waited for ever would be a deadlock, or outlast the hours that the test allows.
func TestInvariantsUnderAnyMix(t *testing.T) {
	seeds := uint64(200)
	if testing.Short() {
		seeds = 8
	}
	for seed := range seeds {
		simulate(t, fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 1))
			w, start := drawWorld(t, random), time.Now()
			w.introduceKey(t)
			var calls sync.WaitGroup
			for range 40 {
				ctx := mistralrate.ContextWithPriority(t.Context(), mistralrate.Priority(random.IntN(3)-1))
				transport, model, habit := oneOf(random, w.transports...), oneOf(random, "m", "spare"), random.IntN(7)
				after := time.Duration(random.Int64N(int64(oneOf(random, time.Second, time.Minute))))
				calls.Go(func() { misbehave(ctx, transport, model, habit, after) })
				time.Sleep(time.Duration(random.IntN(3)) * time.Second)
			}
			calls.Wait()
			time.Sleep(5 * time.Second)
			require.Less(t, time.Since(start), 6*time.Hour)
			w.checkCeilings(t)
			w.checkAccounts(t)
			w.checkNothingIsHeld(t)
			w.checkEviction(t)
		})
	}
}

// introduceKey has the key accepted, since calls under an unknown one are free if they end unanswered.
func (w *world) introduceKey(t *testing.T) {
	t.Helper()
	w.base.calm = true
	for _, transport := range w.transports {
		require.NoError(t, do(transport, chat(t.Context(), "first")).err)
		time.Sleep(2 * time.Minute) // a small token limit has room for one estimate at a time
	}
	w.base.calm = false
}

func (w *world) checkCeilings(t *testing.T) {
	t.Helper()
	if w.limits.MaxConcurrent > 0 {
		assert.LessOrEqual(t, w.base.mostOpen, w.limits.MaxConcurrent)
	}
	for _, sent := range w.base.sent {
		for ; len(sent) > 1 && w.limits.RequestsPerSecond > 0; sent = sent[1:] {
			require.GreaterOrEqual(t, sent[1].Sub(sent[0]).Seconds()*w.limits.RequestsPerSecond, 1-1e-6)
		}
	}
}

func (w *world) checkAccounts(t *testing.T) {
	t.Helper()
	var requests, tokens, month int64
	for _, transport := range w.transports {
		require.NoError(t, transport.Flush(t.Context()))
		stats := transport.Stats()
		for _, quota := range stats.Quotas {
			assert.Zero(t, quota.InFlight)
			assert.Zero(t, quota.Queued)
			requests, tokens = requests+quota.Requests, tokens+quota.Tokens
		}
		month = max(month, stats.MonthTokens)
	}
	assert.EqualValues(t, len(w.base.sent["first"])+len(w.base.sent["m"])+len(w.base.sent["spare"]), requests)
	assert.Equal(t, tokens, month)
	if w.base.unanswered == 0 {
		assert.Equal(t, w.base.priced*chaosCost, tokens)
	} else if w.base.deserted > 0 {
		assert.Greater(t, tokens, w.base.priced*chaosCost, "a call that was cancelled in flight is charged")
	}
}

// checkNothingIsHeld sends a call that needs all that is left, and so waits for any slot or reservation that has leaked.
func (w *world) checkNothingIsHeld(t *testing.T) {
	t.Helper()
	w.base.calm = true
	time.Sleep(10 * time.Minute)
	for _, transport := range w.transports {
		for _, quota := range transport.Stats().Quotas {
			time.Sleep(2 * time.Minute)
			left := int64(transport.Stats().Budget.Remaining)
			got := do(transport, post(within(t, 20*time.Second), chatURL, chatBody(quota.Model, strings.Repeat("x", int(6*left)))))
			require.NotErrorIs(t, got.err, context.DeadlineExceeded)
		}
	}
	if w.store != nil {
		for key, value := range w.store.backup() {
			assert.NotContains(t, string(value), `"load"`, key)
		}
	}
}

// checkEviction keeps a call in flight for longer than an idle quota is kept.
func (w *world) checkEviction(t *testing.T) {
	t.Helper()
	time.Sleep(time.Until(time.Date(2000, 2, 2, 0, 0, 0, 0, time.UTC)))
	transport := w.transports[0]
	burst(t, transport, 1)
	if w.store != nil {
		return // it would renew its slot a thousand times
	}
	time.Sleep(2 * time.Minute) // for a small token limit
	resp, err := transport.RoundTrip(chat(t.Context(), "m"))
	require.NoError(t, err)
	time.Sleep(2 * time.Hour)
	assert.Equal(t, 1, onlyQuota(t, transport).InFlight)
	require.NoError(t, resp.Body.Close())
}

// leavesWhenAdmitted is a context that ends the second time that it is asked,
// which is as its call is let out of the queue.
type leavesWhenAdmitted struct {
	context.Context
	asked *atomic.Bool
	leave func()
}

func (c leavesWhenAdmitted) Err() error {
	if c.asked.Swap(true) {
		c.leave()
	}
	return c.Context.Err()
}

func misbehave(ctx context.Context, transport http.RoundTripper, model string, habit int, after time.Duration) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	switch habit {
	case 0:
		time.AfterFunc(after, cancel)
	case 1:
		var stop func()
		ctx, stop = context.WithTimeout(ctx, after)
		defer stop()
	case 2:
		ctx = leavesWhenAdmitted{ctx, new(atomic.Bool), cancel}
	}
	resp, err := transport.RoundTrip(post(ctx, chatURL, chatBody(model, strings.Repeat("x", int(after.Seconds())))))
	if err != nil || habit == 3 { // the body is left to the context
		return
	}
	time.Sleep(after / 10)
	_, _ = io.Copy(io.Discard, resp.Body)
	_, _ = resp.Body.Close(), resp.Body.Close()
}
