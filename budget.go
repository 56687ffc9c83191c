package mistralrate

import (
	"context"
	"errors"
	"math"
	"net/http"
	"time"

	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/recent"
	"github.com/mistralrate/mistralrate/internal/replica"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// Limits are ceilings on one model's quota, on top of those learnt from the
// server: the lower wins. A zero field is no ceiling.
type Limits struct {
	// RequestsPerSecond spaces attempts evenly, retries included. It may be below 1.
	RequestsPerSecond float64
	// TokensPerMinute bounds the tokens of the calls sent in any 60 seconds,
	// as far as their estimates hold.
	TokensPerMinute int64
	// TokensPerMonth bounds the tokens of a calendar month (UTC).
	TokensPerMonth int64
	// MaxConcurrent bounds the calls in flight, each until its body ends.
	MaxConcurrent int
}

// FreeTier returns a free plan's limits as a widely used guide gave them in
// February 2026, which allow one call in 30 seconds. Mistral publishes none,
// and most users need none.
func FreeTier() Limits {
	return Limits{RequestsPerSecond: 2.0 / 60, TokensPerMinute: 500_000, TokensPerMonth: 1_000_000_000}
}

// ProductionTier returns a paid plan's limits, from the same guide as [FreeTier].
func ProductionTier() Limits {
	return Limits{RequestsPerSecond: 120.0 / 60, TokensPerMinute: 1_000_000, TokensPerMonth: 10_000_000_000}
}

func (l Limits) validate() error {
	rate := l.RequestsPerSecond
	return errors.Join(
		check(rate >= 0 && !math.IsInf(rate, 0), "RequestsPerSecond %v is negative or not finite", rate),
		check(l.TokensPerMinute >= 0, "TokensPerMinute %d is negative", l.TokensPerMinute),
		check(l.TokensPerMonth >= 0, "TokensPerMonth %d is negative", l.TokensPerMonth),
		check(l.MaxConcurrent >= 0, "MaxConcurrent %d is negative", l.MaxConcurrent),
	)
}

// throttle is the layer that admits attempts against their quotas.
type throttle struct {
	*config
	next     http.RoundTripper
	registry *quota.Registry
	models   *recent.Map[stored, string]
	billing
}

func throttleLayer(next http.RoundTripper, c *config) http.RoundTripper {
	settings := quota.Config{
		Config: replica.Config{Store: c.store, StoreRequired: c.storeRequired, StoreChanged: c.logStore, MonthlyBudget: c.monthlyBudget},
		Policy: c.policyOf, MaxQueue: c.maxQueue, MaxWait: c.maxWait, MaxOutage: c.maxOutage, Threshold: c.alertThreshold,
	}
	if c.alert != nil || c.logger != nil {
		settings.Notify = c.notify
	}
	t := &throttle{config: c, next: next, registry: quota.NewRegistry(settings), models: recent.New[stored, string](maxRemembered), billing: newBilling()}
	c.metrics.observe(t.registry)
	return t
}

func (c *config) policyOf(model string) ledger.Policy {
	l, ok := c.modelLimits[model]
	if !ok {
		l = c.limits
	}
	return ledger.Policy{
		RequestsPerSecond: l.RequestsPerSecond, TokensPerMinute: l.TokensPerMinute, TokensPerMonth: l.TokensPerMonth,
		MaxConcurrent: l.MaxConcurrent, MinPause: c.minBackoff, MaxPause: c.maxBackoff,
	}
}

func (t *throttle) RoundTrip(req *http.Request) (*http.Response, error) {
	req, call, err := wire.Inspect(req)
	if err != nil {
		return nil, err
	}
	req, h := withHistory(req)
	h.beginAttempt()
	ctx, from := req.Context(), callerOf(req, call)
	t.recallModel(from, call)
	key := t.keyOf(from, call)
	a := &attempt{call: call, from: from, route: billedRoute{from.host, req.Method, key.Model}, taken: call.Taken()}
	if a.lease, err = t.admit(ctx, key, a, h); err != nil {
		wire.CloseBody(req)
		return nil, err
	}

	returned := false
	defer func() {
		if !returned { // the base has panicked
			t.settleFailure(ctx, a, nil, nil)
		}
	}()
	h.spent, h.sentAt = true, time.Now()
	resp, err := t.next.RoundTrip(req)
	returned = true
	if err != nil {
		resp = nil
	}
	if resp != nil && resp.StatusCode < http.StatusMultipleChoices {
		t.settleAtEnd(ctx, a, resp)
	} else {
		h.noteFailure(key, t.settleFailure(ctx, a, resp, err), a.lease.Outlook())
	}
	return resp, err
}

func (t *throttle) admit(ctx context.Context, key quota.Key, a *attempt, h *history) (*quota.Lease, error) {
	c := h.call(key)
	c.Size, c.Billed, c.Lane = estimate.SizeOf(a.call), t.bills(a), laneOf(ctx)
	lease, err := t.registry.Acquire(ctx, key, c)
	if refusal, ok := errors.AsType[*quota.RefusalError](err); ok {
		err = refusedError(key.Model, refusal)
	}
	t.metrics.recordQueueWait(ctx, key.Model, lease.Waited)
	if lease.Waited > 0 {
		t.traceQueue(ctx, lease.Waited, lease.Limit, err)
	}
	if err != nil {
		t.reportUnsent(ctx, key.Model, lease, err, c.Movable)
		return nil, err
	}
	if h.resends > 0 {
		lease.Count(func(totals *quota.Totals) { totals.Retries++ })
	}
	if h.choice.from != "" {
		lease.Count(func(totals *quota.Totals) { totals.Fallbacks++ })
		t.reportFallback(ctx, h.choice.from, key.Model, h.choice.why)
	}
	return lease, nil
}

// settleFailure frees the lease at once, since SDKs leave error bodies unclosed.
func (t *throttle) settleFailure(ctx context.Context, a *attempt, resp *http.Response, err error) verdict {
	lease, call := a.lease, a.call
	v := judge(ctx, call, resp, err)
	if resp != nil && resp.StatusCode == http.StatusTooManyRequests {
		lease.Count(func(totals *quota.Totals) { totals.RateLimited++ })
		t.metrics.countRateLimited(ctx, t.modelOf(call), v.cause)
	}
	v.RetryAfter = min(v.RetryAfter, t.maxRetryAfter)
	lease.Observe(v.Answer)
	lease.Settle(t.chargeForFailure(ctx, a, resp, err), estimate.Usage{})
	if ctx.Err() == nil {
		lease.AwaitSync() // a command may exit on this answer, and the next should know of it
	}
	return v
}
