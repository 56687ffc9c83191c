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
	probed    bool          // it was the probe; another call should take that risk next
	quotaWait time.Duration // the least that a resend will queue
	minPrompt int64
}

type historyKey struct{}

func historyOf(ctx context.Context) *history {
	if h, ok := ctx.Value(historyKey{}).(*history); ok {
		return h
	}
	return &history{}
}

// An exchange is one call's series of attempts.
//
// go-retryablehttp runs the loop through an http.Client, which would follow
// redirects, wrap errors and drain a stalled body for ever. So the exchange is
// that client's transport: it keeps each real result and shows a stand-in.
type exchange struct {
	*retrier
	history
	req  *http.Request
	call *wire.Request

	resp     *http.Response // of the last attempt that was sent
	err      error
	sent     bool
	delay    time.Duration
	endDelay func() // ends the backoff's span
}

func (r *retrier) RoundTrip(req *http.Request) (*http.Response, error) {
	req, call, err := wire.Inspect(req)
	if err != nil {
		return nil, err
	}
	x := &exchange{retrier: r, call: call}
	ctx := context.WithValue(req.Context(), historyKey{}, &x.history)
	x.req = req.WithContext(ctx)
	client := retryablehttp.Client{
		HTTPClient: &http.Client{Transport: x},
		RetryMax:   r.maxRetries,
		CheckRetry: x.checkRetry,
		// Backoff gets no context, so checkRetry has chosen the delay.
		Backoff: func(_, _ time.Duration, _ int, _ *http.Response) time.Duration { return x.delay },
	}
	standIn := (&http.Request{Method: req.Method, URL: req.URL, Header: http.Header{}}).WithContext(ctx)
	if resp, err := client.Do(&retryablehttp.Request{Request: standIn}); err == nil {
		_ = resp.Body.Close()
	}
	if x.endDelay != nil { // the context ended during a backoff
		x.endDelay()
		x.drop()
		return nil, ctx.Err()
	}
	return x.result()
}

// RoundTrip makes one attempt.
func (x *exchange) RoundTrip(*http.Request) (*http.Response, error) {
	resp, err := x.send()
	if x.sent && x.standsFor(err) {
		return nil, errGiveUp
	}
	x.drop()
	x.resp, x.err, x.sent = resp, err, true
	if err != nil {
		return nil, err
	}
	return &http.Response{StatusCode: http.StatusOK, Body: http.NoBody}, nil
}

var (
	errGiveUp = errors.New("mistralrate: the last answer stands")
	errRewind = errors.New("mistralrate: cannot send the body again")
)

func (x *exchange) send() (*http.Response, error) {
	req := x.req
	if x.sent {
		x.endDelay()
		x.endDelay, x.paced, x.quotaWait = nil, false, 0
		x.resends++
		if req.GetBody != nil {
			body, err := req.GetBody()
			if err != nil {
				return nil, errors.Join(errRewind, err)
			}
			req = req.WithContext(req.Context())
			req.Body = body
		}
	}
	resp, err := x.next.RoundTrip(req)
	switch {
	case err != nil:
		return nil, err
	case resp == nil:
		return nil, errors.New("mistralrate: the base returned neither a response nor an error")
	case resp.StatusCode >= http.StatusBadRequest:
		wire.ReadFailure(req.Context(), resp)
	}
	return resp, nil
}

// standsFor reports whether the previous response says more than err, which
// stopped a resend before it left.
func (x *exchange) standsFor(err error) bool {
	_, refused := errors.AsType[*RefusedError](err)
	return x.resp != nil && (refused || errors.Is(err, errRewind))
}

func (x *exchange) drop() {
	if x.resp != nil && x.resp.Body != nil {
		_ = x.resp.Body.Close()
	}
	x.resp = nil
}

func (x *exchange) result() (*http.Response, error) {
	if x.resp == nil {
		return nil, x.err
	}
	status := x.resp.StatusCode
	if ours := x.maxRetries > 0 && x.call.Replayable(); ours && (status == http.StatusTooManyRequests || status >= http.StatusInternalServerError) {
		if x.resp.Header == nil {
			x.resp.Header = http.Header{}
		}
		x.resp.Header.Set(shouldRetryHeader, "false")
	}
	return x.resp, nil
}

// checkRetry decides on the last attempt. Its err has the form that go-retryablehttp classifies.
func (x *exchange) checkRetry(ctx context.Context, _ *http.Response, err error) (bool, error) {
	key := quota.Key{Host: x.req.URL.Host, Model: x.modelOf(x.call)}
	if x.resp != nil && x.resp.StatusCode < http.StatusBadRequest {
		x.allowance.Earn(key)
		return false, nil
	}
	if ctx.Err() != nil || errors.Is(err, errGiveUp) || x.resends >= x.maxRetries || !x.call.Replayable() {
		return false, nil //nolint:nilerr // The exchange keeps the result.
	}
	cause := x.causeToRetry(ctx, err)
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
