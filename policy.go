package mistralrate

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/hashicorp/go-retryablehttp"

	"github.com/mistralrate/mistralrate/internal/allowance"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// maxRetriesOf500 is low because every 500 on record was the input's fault.
const maxRetriesOf500 = 2

// shouldRetryHeader, when "false", stops the SDKs that would retry on top of us.
const shouldRetryHeader = "X-Should-Retry"

// retrier is the layer that sends a call again.
type retrier struct {
	*config
	next      http.RoundTripper
	allowance *allowance.Retries[quota.Key]
}

func retryLayer(next http.RoundTripper, c *config) http.RoundTripper {
	return &retrier{config: c, next: next, allowance: &allowance.Retries[quota.Key]{}}
}

// A history is what the retry layer and the layers below tell each other of a call.
type history struct {
	resends int

	// The throttle's word on the last attempt.
	paced     bool          // it paused the quota, so a resend adds no traffic
	quotaWait time.Duration // the least that a resend will queue
	minPrompt int64
	refusals  int // by the quota, in all
}

type historyKey struct{}

func historyOf(ctx context.Context) *history {
	if h, ok := ctx.Value(historyKey{}).(*history); ok {
		return h
	}
	return &history{}
}

// checkRetry decides on the last attempt. Its err has the form that go-retryablehttp classifies.
func (x *exchange) checkRetry(ctx context.Context, _ *http.Response, err error) (bool, error) {
	if x.succeeded() || ctx.Err() != nil || errors.Is(err, errGiveUp) || x.resends >= x.maxRetries || !x.call.Replayable() {
		return false, nil //nolint:nilerr // The exchange keeps the result.
	}
	key, cause := x.key(), x.causeToRetry(ctx, err)
	if cause == "" || !x.chooseDelay(ctx) || !x.paced && !x.allowance.Spend(key) {
		return false, nil
	}
	if x.resp != nil && !wire.ReadFailure(ctx, x.resp).Whole() {
		x.drop() // it would hold its connection through the wait
	}

	x.metrics.countRetry(ctx, key.Model, cause)
	x.endDelay = x.traceBackoff(ctx, cause)
	if x.logger != nil {
		x.logger.LogAttrs(ctx, slog.LevelInfo, "mistralrate: retrying", slog.String("model", key.Model),
			slog.String("cause", cause), slog.Int("retry", x.resends+1), slog.Duration("backoff", x.delay))
	}
	return true, nil
}

// causeToRetry names what went wrong, or is empty if a retry is useless or unsafe.
func (x *exchange) causeToRetry(ctx context.Context, err error) string {
	if err != nil {
		_, refused := errors.AsType[*RefusedError](err)
		if passing, _ := retryablehttp.DefaultRetryPolicy(ctx, nil, err); refused || !passing || errors.Is(err, errRewind) {
			return ""
		}
		if op, ok := errors.AsType[*net.OpError](err); ok && (op.Op == "dial" || op.Op == "proxyconnect") {
			return "dial"
		}
		if x.call.Repeatable {
			return "connection"
		}
		return ""
	}
	switch status := x.resp.StatusCode; {
	case x.resp.Header.Get(shouldRetryHeader) == "false":
	case status == http.StatusTooManyRequests:
		readings := readHeaders(x.resp.Header, x.call.Route).readings
		if v := judge(x.call, readings, wire.ReadFailure(ctx, x.resp).Complaint()); !v.hopeless {
			return v.cause
		}
	case !x.call.Repeatable:
	case status == http.StatusInternalServerError && x.resends < maxRetriesOf500,
		status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout,
		status >= 520 && status <= 529: // Cloudflare's
		return strconv.Itoa(status)
	}
	return ""
}

// chooseDelay sets the wait before the next attempt, and reports whether the call can afford it.
func (x *exchange) chooseDelay(ctx context.Context) bool {
	x.delay = 0
	if x.resp != nil {
		x.delay = retryAfter(x.resp.Header)
	}
	if x.delay > x.maxRetryAfter {
		return false
	}
	if x.delay == 0 {
		longest := retryablehttp.DefaultBackoff(x.minBackoff, x.maxBackoff, x.resends, nil)
		x.delay = longest - rand.N(longest/2+1)
	}
	deadline, ok := ctx.Deadline()
	return !ok || max(x.delay, x.quotaWait) < time.Until(deadline)
}
