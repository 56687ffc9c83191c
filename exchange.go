package mistralrate

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/hashicorp/go-retryablehttp"

	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/wire"
)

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
	delay    time.Duration
	endDelay func() // ends the backoff's span; nil unless one has begun
}

func (r *retrier) RoundTrip(req *http.Request) (*http.Response, error) {
	req, call, err := wire.Inspect(req)
	if err != nil {
		return nil, err
	}
	x := &exchange{retrier: r, call: call}
	ctx := context.WithValue(req.Context(), historyKey{}, &x.history)
	x.req = req.WithContext(ctx)
	if x.resp, x.err = x.send(x.req); x.succeeded() { // most calls need no loop
		return x.resp, nil
	}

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

// succeeded reports whether the last attempt did, and credits it if so.
func (x *exchange) succeeded() bool {
	ok := x.resp != nil && x.resp.StatusCode < http.StatusBadRequest
	if ok {
		x.allowance.Earn(x.key())
	}
	return ok
}

func (x *exchange) key() quota.Key { return quota.Key{Host: x.req.URL.Host, Model: x.modelOf(x.call)} }

// RoundTrip is one turn of the loop. The first only shows the attempt that has failed.
func (x *exchange) RoundTrip(*http.Request) (*http.Response, error) {
	if x.endDelay != nil {
		resp, err := x.resend()
		if x.standsFor(err) {
			return nil, errGiveUp
		}
		x.drop()
		x.resp, x.err = resp, err
	}
	if x.err != nil {
		return nil, x.err
	}
	return &http.Response{StatusCode: http.StatusOK, Body: http.NoBody}, nil
}

var (
	errGiveUp = errors.New("mistralrate: the last answer stands")
	errRewind = errors.New("mistralrate: cannot send the body again")
)

func (x *exchange) resend() (*http.Response, error) {
	x.endDelay()
	x.endDelay, x.paced, x.quotaWait = nil, false, 0
	x.resends++
	req := *x.req
	if req.GetBody != nil {
		var err error
		if req.Body, err = req.GetBody(); err != nil {
			return nil, errors.Join(errRewind, err)
		}
	}
	return x.send(&req)
}

func (x *exchange) send(req *http.Request) (*http.Response, error) {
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
