package mistralrate

import (
	"context"
	"errors"
	"math"
	"net/http"
	"time"

	"github.com/mistralrate/mistralrate/internal/billing"
	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/quota"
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
	book     *billing.Book
}

func throttleLayer(next http.RoundTripper, c *config) http.RoundTripper {
	logStore := func(err error) { c.telemetry.StoreChanged(err, c.storeRequired) }
	settings := quota.Config{
		Config: replica.Config{Store: c.store, StoreRequired: c.storeRequired, StoreChanged: logStore, SetAside: c.telemetry.SetAside, MonthlyBudget: c.monthlyBudget},
		Policy: c.policyOf, MaxQueue: c.maxQueue, MaxWait: c.maxWait, MaxOutage: c.maxOutage, Threshold: c.alertThreshold,
	}
	if c.alert != nil || c.logger != nil {
		settings.Notify = c.notify
	}
	t := &throttle{config: c, next: next, registry: quota.NewRegistry(settings), book: billing.NewBook(c.names)}
	c.telemetry.Observe(t.registry)
	return t
}

func (c *config) policyOf(model string) ledger.Policy {
	l, ok := c.modelLimits[model]
	if !ok {
		l = c.limits
	}
	return ledger.Policy{
		RequestsPerSecond: l.RequestsPerSecond, TokensPerMinute: l.TokensPerMinute, TokensPerMonth: l.TokensPerMonth,
		MaxConcurrent: l.MaxConcurrent, Backoff: breaker.Backoff{First: c.minBackoff, Longest: c.maxBackoff},
	}
}

func (t *throttle) RoundTrip(req *http.Request) (*http.Response, error) {
	req, call, err := wire.Inspect(req)
	if err != nil {
		return nil, err
	}
	if p, ok := progressOf(req.Context(), call); ok && p.retrying {
		return t.send(req, call, p).reported(req)
	}
	out := t.send(req, call, t.newProgress(req, call))
	t.conclude(req.Context(), call, out)
	return out.resp, out.err
}

// send queues one attempt and sends it. With fallbacks, that may take one for each model.
func (t *throttle) send(req *http.Request, call *wire.Request, p progress) outcome {
	bill := t.book.Open(req, call)
	if others := t.fallbacksFor(call); len(others) > 0 {
		return t.sendToAny(req, call, p, bill, others)
	}
	lease, wait, err := t.admit(req.Context(), t.describe(req.Context(), call, p, bill), []quota.Choice{p.choice(bill.Key)})
	if p.waited += wait.Took; err != nil {
		wire.CloseBody(req)
		return outcome{err: err, report: report{progress: p}}
	}
	return t.sendOn(lease, req, call, p, bill)
}

func (t *throttle) describe(ctx context.Context, call *wire.Request, p progress, bill billing.Bill) quota.Call {
	return quota.Call{
		Size: estimate.SizeOf(call), Billed: bill.MayCost(), Lane: laneOf(ctx), Tenant: tenantOf(ctx),
		Resend: p.attempts > 0, Began: p.began, Joined: time.Now(), Timeout: p.timeout,
	}
}

// admit waits for room on one of choices, and tells of the wait.
func (t *throttle) admit(ctx context.Context, c quota.Call, choices []quota.Choice) (*quota.Lease, quota.Wait, error) {
	lease, wait, err := t.registry.Acquire(ctx, c, choices)
	model := choices[wait.Choice].Key.Model
	refusal, refused := errors.AsType[*quota.RefusalError](err)
	if refused {
		err = refusedError(model, refusal)
	}
	t.telemetry.Queued(ctx, model, c.Lane, wait.Took)
	if wait.Took > 0 {
		t.traceQueue(ctx, wait, err)
	}
	if refused && !c.HasAnswer {
		t.telemetry.Refused(ctx, model, string(refusal.Reason), err)
	} else if err != nil && ctx.Err() != nil && wait.Took > 0 {
		t.telemetry.Left(ctx, model, wait)
	}
	return lease, wait, err
}

// sendOn sends an attempt that has its lease, and sees that the lease is settled.
func (t *throttle) sendOn(lease *quota.Lease, req *http.Request, call *wire.Request, p progress, bill billing.Bill) outcome {
	ctx, returned := req.Context(), false
	bill.Start(lease)
	defer func() {
		if !returned { // The base or the classifier has panicked.
			lease.Observe(ledger.Answer{})
			bill.Failed(ctx, billing.Failure{})
		}
	}()
	out := t.exchange(t.next, req, call, p)
	returned = true
	p.attempts++
	out.RetryAfter = min(out.RetryAfter, t.maxRetryAfter)
	out.progress, out.lease, out.model, out.outlook = p, lease, bill.Key.Model, lease.Observe(out.Answer)
	if out.Outcome.Accepted() {
		bill.Served(ctx, out.resp, out.Cost)
		if t.store != nil {
			wire.Watch(ctx, call, out.resp).OnClose(lease.AwaitSync)
		}
		return out
	}

	if out.failure != nil && out.failure.Status == http.StatusTooManyRequests {
		lease.Count(func(totals *quota.Totals) { totals.RateLimited++ })
		t.telemetry.RateLimited(ctx, out.model, out.cause)
	}
	// The lease is freed at once, since SDKs leave error bodies unclosed.
	bill.Failed(ctx, billing.Failure{Response: out.resp, Body: out.failure, NoWork: out.work == noWork, InOutage: out.outlook.InOutage})
	if ctx.Err() == nil {
		lease.AwaitSync() // A command may exit on this answer, and the next should know of it.
	}
	s := p.quotas[bill.Key]
	s.Learn(out.Answer, out.outlook)
	out.progress = p.with(bill.Key, s)
	return out
}
