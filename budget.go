package mistralrate

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"net/http"

	"github.com/mistralrate/mistralrate/internal/quota"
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
// February 2026. Mistral publishes none, and most users need none.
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
}

func throttleLayer(next http.RoundTripper, c *config) http.RoundTripper {
	settings := quota.Config{
		Policy: c.policyOf, MonthlyBudget: c.monthlyBudget, MaxQueue: c.maxQueue, MaxWait: c.maxWait,
		Threshold: c.alertThreshold, Store: c.store, StoreNeeded: c.storeRequired, StoreNotify: c.logStore,
	}
	if c.alert != nil || c.logger != nil {
		settings.Notify = c.notify
	}
	t := &throttle{config: c, next: next, registry: quota.NewRegistry(settings)}
	c.metrics.observe(t.registry)
	return t
}

func (c *config) policyOf(model string) quota.Policy {
	limits, ok := c.modelLimits[model]
	if !ok {
		limits = c.limits
	}
	return quota.Policy{Limits: quota.Limits(limits), MinPause: c.minBackoff, MaxPause: c.maxBackoff}
}

func (t *throttle) RoundTrip(req *http.Request) (*http.Response, error) {
	req, call, err := wire.Inspect(req)
	if err != nil {
		return nil, err
	}
	ctx := req.Context()
	lease, err := t.admit(ctx, t.keyOf(req, call), call)
	if err != nil {
		wire.CloseBody(req)
		return nil, err
	}

	answered := false
	defer func() { // also if the base panics
		if !answered {
			abandon(ctx, lease)
		}
	}()
	resp, err := t.next.RoundTrip(req)
	if err != nil || resp == nil {
		return nil, err
	}
	answered = true
	if resp.StatusCode >= http.StatusMultipleChoices {
		t.settleFailure(ctx, lease, call, resp)
	} else {
		t.settleAtEnd(ctx, lease, call, resp)
	}
	return resp, nil
}

func (t *throttle) admit(ctx context.Context, key quota.Key, call *wire.Request) (*quota.Lease, error) {
	tried := historyOf(ctx)
	// A call that the quota has refused twice goes to the back, or it would take every risk until it was lost.
	ask := quota.Call{Lane: laneOf(ctx), Resend: tried.resends > 0 && tried.refusals < 2, MinPrompt: tried.minPrompt}
	if call.Tokens {
		ask.Size = quota.Size{Text: call.Text, Media: call.Media, MaxOutput: call.MaxTokens, Generates: call.Generates}
	}
	lease, err := t.registry.Acquire(ctx, key, ask)
	if refusal, ok := errors.AsType[*quota.RefusalError](err); ok {
		err = refusedError(key.Model, refusal)
		t.metrics.countRefusal(ctx, key.Model, string(refusal.Reason))
	}
	t.metrics.recordQueueWait(ctx, key.Model, lease.Waited)
	if lease.Waited > 0 {
		t.traceQueue(ctx, lease.Waited, lease.Limit, err)
	}
	if err == nil && tried.resends > 0 {
		lease.Count(1, 0)
	}
	return lease, err
}

// abandon ends an attempt that got no response.
func abandon(ctx context.Context, lease *quota.Lease) {
	var tokens int64
	if ctx.Err() != nil {
		tokens = lease.Estimate().Cost // the server may well finish the work
	}
	lease.Observe(quota.Answer{Outcome: quota.Failed})
	lease.Settle(tokens, quota.Usage{})
}

// settleFailure frees the lease at once, since SDKs leave error bodies unclosed.
func (t *throttle) settleFailure(ctx context.Context, lease *quota.Lease, call *wire.Request, resp *http.Response) {
	headers, tried := readHeaders(resp.Header, call.Route), historyOf(ctx)
	answer := quota.Answer{Outcome: quota.Failed, Readings: headers.readings, Spent: -1, Date: headers.date}
	if resp.StatusCode == http.StatusTooManyRequests || resp.StatusCode >= http.StatusInternalServerError {
		answer.RetryAfter = min(retryAfter(resp.Header), t.maxRetryAfter)
	}
	if resp.StatusCode == http.StatusTooManyRequests {
		v := judge(call, headers.readings, wire.ReadFailure(ctx, resp).Complaint())
		v.teach(&answer)
		if v.cause == causeQuota && v.spent >= 0 && headers.readings[v.spent].Resource == quota.Tokens {
			tried.minPrompt = 2 * min(headers.readings[v.spent].Remaining, wire.MaxCount)
		}
		lease.Count(0, 1)
		t.metrics.countRateLimited(ctx, t.modelOf(call), v.cause)
	}
	lease.Observe(answer)
	lease.Settle(0, quota.Usage{})

	if tried.paced, tried.quotaWait = answer.Outcome == quota.Limited, lease.ResendWait(); tried.paced {
		tried.refusals++
	}
	if paused := answer.Outcome != quota.Failed || answer.RetryAfter > 0; paused && t.logger != nil {
		t.logger.LogAttrs(ctx, slog.LevelWarn, "mistralrate: quota paused",
			slog.String("model", t.modelOf(call)), slog.Int("status", resp.StatusCode), slog.Duration("wait", tried.quotaWait))
	}
}

func (t *throttle) settleAtEnd(ctx context.Context, lease *quota.Lease, call *wire.Request, resp *http.Response) {
	headers := readHeaders(resp.Header, call.Route)
	answer := quota.Answer{Outcome: quota.Served, Readings: headers.readings, Cost: headers.tokens, Date: headers.date}
	if headers.tokens < 0 && (call.Stream || wire.IsStream(resp)) {
		answer.Outcome = quota.Streaming
	}
	lease.Observe(answer)

	body := wire.Watch(ctx, resp)
	body.OnEnd(func(end wire.End) {
		tokens, usage := lease.Estimate().Cost, quota.Usage{}
		if end.Reported && call.Operation != "" {
			tokens = end.Cost(call.Route)
			usage = quota.Usage{Prompt: end.Prompt, Cached: end.Cached, Output: max(0, tokens+end.Cached-end.Prompt)}
		}
		if headers.tokens >= 0 {
			tokens = headers.tokens
		}
		if !end.Reported && headers.tokens > 0 { // learn from the sum, split as was expected
			usage.Prompt = min(tokens, lease.Estimate().Prompt)
			usage.Output = tokens - usage.Prompt
		}
		lease.Settle(tokens, usage)
	})
	if t.store != nil {
		body.OnClose(lease.AwaitSync)
	}
}
