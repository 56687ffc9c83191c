package mistralrate

import (
	"context"
	"errors"
	"math"
	"net/http"
	"net/url"
	"time"

	"github.com/hashicorp/go-retryablehttp"

	"github.com/mistralrate/mistralrate/internal/wire"
)

// shouldRetryHeader, when "false", stops the SDKs that would retry on top of us.
const shouldRetryHeader = "X-Should-Retry"

// retrier is the layer that sends a call again, to its own model or to a fallback.
type retrier struct {
	observer
	policy policy
	next   sender
}

func (r *retrier) RoundTrip(req *http.Request) (*http.Response, error) {
	req, call, err := wire.Inspect(req)
	if err != nil {
		return nil, err
	}
	above, nested := progressOf(req.Context(), call)
	if nested && r.policy.movesOnly {
		return r.next.send(req, call, above).pack(req) // The loop above decides what follows.
	}

	out := r.newLoop(req, call).run(req)
	r.conclude(req.Context(), call, out)
	if r.policy.movesOnly {
		return out.resp, out.err
	}
	retried := out.cause != "" && out.progress.attempts > 1
	isError := out.resp != nil && out.resp.StatusCode >= http.StatusBadRequest
	if isError && (retried || out.hopeless) {
		out.setHeader(shouldRetryHeader, "false")
	}
	if nested && retried {
		out.report = report{final: true}
		return out.pack(req)
	}
	return out.resp, out.err
}

// A retryLoop is one call's go-retryablehttp client, and that client's hooks. It owns the call's progress.
type retryLoop struct {
	observer
	policy    policy
	next      sender
	call      *wire.Request
	progress  progress
	itinerary itinerary

	client retryablehttp.Client
	inner  http.Client // whose transport is the loop

	last outcome // of the present attempt
	kept outcome // of the latest failure before it, which stands if this one cannot be sent

	delay      time.Duration
	endBackoff func()   // ends the span; nil unless one has begun
	location   []string // of a redirect
}

func (r *retrier) newLoop(req *http.Request, call *wire.Request) *retryLoop {
	l := &retryLoop{
		observer:  r.observer,
		policy:    r.policy,
		next:      r.next,
		call:      call,
		progress:  newProgress(req, call),
		itinerary: itinerary{slowFailure: r.policy.backoff.Times(1 << maxDoublings)},
	}
	if n, ok := maxRetriesOf(req.Context()); ok {
		l.policy.maxRetries = n
	}
	l.inner.Transport = l
	l.client = retryablehttp.Client{
		HTTPClient:   &l.inner,
		RetryMax:     math.MaxInt, // The policy counts.
		CheckRetry:   l.checkRetry,
		Backoff:      l.backoff,
		PrepareRetry: l.prepareRetry,
		ErrorHandler: retryablehttp.PassthroughErrorHandler,
	}
	return l
}

func (l *retryLoop) run(req *http.Request) outcome {
	if req.RequestURI != "" { // A server's request has one, and an http.Client rejects it.
		req = new(*req)
		req.RequestURI = ""
	}
	resp, err := l.client.Do(&retryablehttp.Request{Request: req}) //nolint:bodyclose // The caller closes the body.
	l.endBackoffSpan()                                             // The context may have ended during one.

	out := l.last
	out.resp = resp
	out.err = unwrapClientError(err)
	if out.unsent() && l.kept.failed() {
		out = l.kept
	} else {
		l.kept.discard()
	}
	if out.resp != nil && l.location != nil {
		out.resp.Header["Location"] = l.location
	}
	if out.lease == nil && l.kept.lease != nil { // The call ends on the quota that last had it.
		out.lease = l.kept.lease
		out.model = l.kept.model
	}
	out.progress = l.progress
	return out
}

// RoundTrip sends an attempt for the client. It stands between the client and
// the next layer so that the client cannot close the base's idle connections,
// and hides a redirect's target, since following that is up to the caller.
func (l *retryLoop) RoundTrip(req *http.Request) (*http.Response, error) {
	if l.kept.cause == causeStall {
		// HTTP/2 would go on using a connection that has died. This takes it out of use, and breaks no other call on it.
		req = new(*req)
		req.Close = true
	}
	l.last = l.next.send(req, l.call, l.progress)
	l.progress = l.last.progress
	resp := l.last.resp
	if resp != nil && isRedirect(resp.StatusCode) {
		l.location = resp.Header["Location"]
		delete(resp.Header, "Location")
	}
	return resp, l.last.err
}

func isRedirect(status int) bool {
	return status >= http.StatusMultipleChoices && status < http.StatusBadRequest
}

// checkRetry also chooses the delay, since Backoff gets no context.
func (l *retryLoop) checkRetry(ctx context.Context, resp *http.Response, _ error) (bool, error) {
	next := l.nextStep(ctx)
	if next.stop {
		return false, nil
	}
	if !l.last.unsent() {
		l.keepLast(resp)
	}
	l.delay = next.delay
	l.progress.detour = next.detour
	l.progress.waited += next.delay
	if next.isRetry {
		l.progress.retries++
		l.telemetry.Retry(ctx, l.kept.model, l.kept.cause, l.progress.attempts, next.delay)
		l.endBackoff = l.traceBackoff(ctx, l.kept.cause)
	}
	return true, nil
}

func (l *retryLoop) nextStep(ctx context.Context) step {
	foundNoRoom := l.last.unsent() && l.progress.detour.within > 0
	if foundNoRoom {
		return l.itinerary.backOff()
	}
	ruling := l.policy.rule(ctx, l.call, l.last)
	return l.itinerary.after(l.last, ruling)
}

// keepLast takes the present failure, whose response is resp, away from the
// client. The client would drain the body, however long that took.
func (l *retryLoop) keepLast(resp *http.Response) {
	l.kept.discard()
	l.kept = l.last
	l.kept.keep()
	if resp != nil {
		l.kept.resp = new(*resp)
		resp.Body = http.NoBody
	}
}

func (l *retryLoop) backoff(_, _ time.Duration, _ int, _ *http.Response) time.Duration {
	return l.delay
}

func (l *retryLoop) endBackoffSpan() {
	if l.endBackoff != nil {
		l.endBackoff()
		l.endBackoff = nil
	}
}

var errRewind = errors.New("mistralrate: cannot send the body again")

func (l *retryLoop) prepareRetry(req *http.Request) error {
	l.endBackoffSpan()
	if req.GetBody == nil {
		return nil
	}
	body, err := req.GetBody()
	if err != nil {
		return errors.Join(errRewind, err)
	}
	req.Body = body
	return nil
}

// unwrapClientError undoes the wrapping of the loop's own http.Client.
func unwrapClientError(err error) error {
	if wrapped, ok := err.(*url.Error); ok { //nolint:errorlint // Only the outermost is the client's.
		return wrapped.Err
	}
	return err
}
