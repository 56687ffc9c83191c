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

// retrier is the layer that sends a call again.
type retrier struct {
	*config
	next http.RoundTripper
}

func retryLayer(next http.RoundTripper, c *config) http.RoundTripper { return &retrier{c, next} }

func (r *retrier) RoundTrip(req *http.Request) (*http.Response, error) {
	req, call, err := wire.Inspect(req)
	if err != nil {
		return nil, err
	}
	req, h := newHistory(req)
	req.RequestURI = "" // a server's request has one, and an http.Client rejects it
	loop := &retryLoop{policy: policy{config: r.config, history: h, call: call}, next: r.next}
	resp, err := loop.run(req)
	if resp != nil && resp.StatusCode == http.StatusOK && wire.IsStream(resp) {
		resp.Body = &retriedStream{loop: loop, req: req, encoding: resp.Header.Get("Content-Encoding"), body: resp.Body}
	}
	return resp, err
}

// A retryLoop is one call's go-retryablehttp client, and that client's hooks.
type retryLoop struct {
	policy
	next   http.RoundTripper
	client retryablehttp.Client
	inner  http.Client // whose transport is the loop

	// The last attempt that was sent and failed. It stands if no other can be sent.
	resp     *http.Response
	err      error
	hopeless bool

	delay      time.Duration
	endBackoff func()   // ends the span; nil unless one has begun
	retried    bool     // a second attempt has been sent
	location   []string // of a redirect
}

func (l *retryLoop) run(req *http.Request) (*http.Response, error) {
	l.inner.Transport = l
	l.client = retryablehttp.Client{
		HTTPClient:   &l.inner,
		RetryMax:     math.MaxInt, // the policy counts
		CheckRetry:   l.checkRetry,
		Backoff:      func(_, _ time.Duration, _ int, _ *http.Response) time.Duration { return l.delay },
		PrepareRetry: l.prepareRetry,
		ErrorHandler: retryablehttp.PassthroughErrorHandler,
	}
	resp, err := l.client.Do(&retryablehttp.Request{Request: req})
	if l.endBackoff != nil { // the context ended during it
		l.endBackoff()
	}
	if l.stands(err) {
		resp, err = l.resp, l.err
	} else {
		l.forget()
	}
	if resp == nil {
		return nil, unwrapClientError(err)
	}
	if l.location != nil {
		resp.Header["Location"] = l.location
	}
	if failed := resp.StatusCode == http.StatusTooManyRequests || resp.StatusCode >= http.StatusInternalServerError; failed && (l.retried || l.hopeless) {
		if resp.Header == nil {
			resp.Header = http.Header{}
		}
		resp.Header.Set(shouldRetryHeader, "false")
	}
	return resp, nil
}

// RoundTrip sends an attempt for the client. It stands between the client and
// the next layer so that the client cannot close the base's idle connections,
// and hides a redirect's target, since following that is up to the caller.
func (l *retryLoop) RoundTrip(req *http.Request) (*http.Response, error) {
	l.beginAttempt()
	resp, err := l.next.RoundTrip(req)
	l.spent = true
	switch {
	case err != nil || resp == nil:
		return nil, err
	case resp.StatusCode >= http.StatusBadRequest:
		wire.ReadFailure(req.Context(), resp)
	case resp.StatusCode >= http.StatusMultipleChoices:
		l.location = resp.Header["Location"]
		delete(resp.Header, "Location")
	}
	return resp, nil
}

// checkRetry also chooses the delay, since Backoff gets no context.
func (l *retryLoop) checkRetry(ctx context.Context, resp *http.Response, err error) (retry bool, _ error) {
	if l.stands(err) {
		return false, nil
	}
	l.forget()
	l.retried = l.resends > 0
	if resp != nil && resp.StatusCode < http.StatusBadRequest {
		return false, nil
	}
	err = unwrapClientError(err)
	v := judge(ctx, l.call, resp, err)
	l.hopeless = v.hopeless
	if l.delay, retry = l.retry(ctx, v, resp); !retry {
		return false, nil
	}
	l.keep(ctx, resp, err)

	model := l.modelOf(l.call)
	l.metrics.countRetry(ctx, model, v.cause)
	l.logRetry(ctx, model, v.cause, l.retries, l.delay)
	l.endBackoff = l.traceBackoff(ctx, v.cause)
	return true, nil
}

// keep takes a failure's body from the client, which would drain it however long that took.
func (l *retryLoop) keep(ctx context.Context, resp *http.Response, err error) {
	if l.err = err; resp == nil {
		return
	}
	wire.ReadFailure(ctx, resp).Release()
	l.resp = new(*resp)
	resp.Body = http.NoBody
}

func (l *retryLoop) forget() {
	if l.resp != nil {
		_ = l.resp.Body.Close()
	}
	l.resp, l.err = nil, nil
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

// stands reports whether the last failure says more than err, which stopped a resend before it left.
func (l *retryLoop) stands(err error) bool {
	_, refused := errors.AsType[*RefusedError](err)
	return (l.resp != nil || l.err != nil) && (refused || errors.Is(err, errRewind))
}

// unwrapClientError undoes the wrapping of the loop's own http.Client.
func unwrapClientError(err error) error {
	if wrapped, ok := err.(*url.Error); ok { //nolint:errorlint // Only the outermost is the client's.
		return wrapped.Err
	}
	return err
}
