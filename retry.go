package mistralrate

import (
	"cmp"
	"context"
	"errors"
	"math"
	"net/http"
	"net/url"
	"time"

	"github.com/hashicorp/go-retryablehttp"

	"github.com/mistralrate/mistralrate/internal/wire"
)

// retrier is the layer that sends a call again.
type retrier struct {
	*config
	send func(*http.Request, *wire.Request, progress) outcome
}

func retryLayer(next http.RoundTripper, c *config) http.RoundTripper {
	if throttle, ok := next.(*throttle); ok { // With no layer between, a report need not be wrapped up.
		return &retrier{c, throttle.send}
	}
	return &retrier{c, func(req *http.Request, call *wire.Request, p progress) outcome { return c.exchange(next, req, call, p) }}
}

func (r *retrier) RoundTrip(req *http.Request) (*http.Response, error) {
	req, call, err := wire.Inspect(req)
	if err != nil {
		return nil, err
	}
	loop := &retryLoop{retrier: r, call: call, progress: r.newProgress(req, call)}
	loop.progress.retrying = true
	out := loop.run(req)
	r.conclude(req.Context(), call, out)

	retried := out.cause != "" && out.progress.attempts > 1
	if out.resp != nil && out.resp.StatusCode >= http.StatusBadRequest && (retried || out.hopeless) {
		out.setHeader(shouldRetryHeader, "false")
	}
	if _, nested := progressOf(req.Context(), call); nested && retried {
		out.report = report{final: true}
		return out.reported(req)
	}
	return out.resp, out.err
}

// A retryLoop is one call's go-retryablehttp client, and that client's hooks. It owns the call's progress.
type retryLoop struct {
	*retrier
	call     *wire.Request
	progress progress
	client   retryablehttp.Client
	inner    http.Client // whose transport is the loop

	last   outcome // of the present attempt
	failed outcome // of the one before, which stands if this one cannot be sent

	delay      time.Duration
	endBackoff func()   // ends the span; nil unless one has begun
	location   []string // of a redirect
}

func (l *retryLoop) run(req *http.Request) outcome {
	l.inner.Transport = l
	l.client = retryablehttp.Client{
		HTTPClient:   &l.inner,
		RetryMax:     math.MaxInt, // The policy counts.
		CheckRetry:   l.checkRetry,
		Backoff:      func(_, _ time.Duration, _ int, _ *http.Response) time.Duration { return l.delay },
		PrepareRetry: l.prepareRetry,
		ErrorHandler: retryablehttp.PassthroughErrorHandler,
	}
	req = new(*req)
	req.RequestURI = "" // A server's request has one, and an http.Client rejects it.

	resp, err := l.client.Do(&retryablehttp.Request{Request: req}) //nolint:bodyclose // The caller closes the body.
	if l.endBackoff != nil {
		// The context ended during a backoff, whose span is still open.
		l.endBackoff()
	}

	out := l.last
	if _, refused := errors.AsType[*RefusedError](err); l.failed.cause != "" && (refused || errors.Is(err, errRewind)) {
		out = l.failed
	} else {
		l.failed.discard()
		out.resp, out.err = resp, unwrapClientError(err)
	}
	if out.resp != nil && l.location != nil {
		out.resp.Header["Location"] = l.location
	}
	if out.lease == nil { // The call ends on the quota that last had it.
		out.lease, out.model = l.failed.lease, cmp.Or(l.failed.model, out.model)
	}
	out.progress = l.progress
	return out
}

// RoundTrip sends an attempt for the client. It stands between the client and
// the next layer so that the client cannot close the base's idle connections,
// and hides a redirect's target, since following that is up to the caller.
func (l *retryLoop) RoundTrip(req *http.Request) (*http.Response, error) {
	if l.failed.cause == causeStall {
		// HTTP/2 would go on using a connection that has died. This takes it out of use, and breaks no other call on it.
		req = new(*req)
		req.Close = true
	}
	l.last = l.send(req, l.call, l.progress)
	l.progress = l.last.progress
	if resp := l.last.resp; resp != nil && resp.StatusCode >= http.StatusMultipleChoices && resp.StatusCode < http.StatusBadRequest {
		l.location = resp.Header["Location"]
		delete(resp.Header, "Location")
	}
	return l.last.resp, l.last.err
}

// checkRetry also chooses the delay, since Backoff gets no context.
func (l *retryLoop) checkRetry(ctx context.Context, resp *http.Response, _ error) (retry bool, _ error) {
	if l.delay, retry = l.nextRetry(ctx, l.call, l.last); !retry {
		return false, nil
	}
	l.failed.discard()
	l.failed = l.last
	if l.failed.keep(); resp != nil { // The client would drain the body, however long that took.
		l.failed.resp = new(*resp)
		resp.Body = http.NoBody
	}
	l.progress.waited += l.delay
	l.telemetry.Retry(ctx, l.last.model, l.last.cause, l.progress.attempts, l.delay)
	l.endBackoff = l.traceBackoff(ctx, l.last.cause)
	return true, nil
}

var errRewind = errors.New("mistralrate: cannot send the body again")

func (l *retryLoop) prepareRetry(req *http.Request) (err error) {
	l.endBackoff()
	l.endBackoff = nil
	if req.GetBody != nil {
		if req.Body, err = req.GetBody(); err != nil {
			return errors.Join(errRewind, err)
		}
	}
	return nil
}

// unwrapClientError undoes the wrapping of the loop's own http.Client.
func unwrapClientError(err error) error {
	if wrapped, ok := err.(*url.Error); ok { //nolint:errorlint // Only the outermost is the client's.
		return wrapped.Err
	}
	return err
}
