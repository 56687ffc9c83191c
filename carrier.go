package mistralrate

import (
	"context"
	"errors"
	"net/http"

	"github.com/mistralrate/mistralrate/internal/wire"
)

// Our layers pass a call's progress as an argument, and return an attempt's report as a
// result. This file takes the two across a user's layer, which knows only RoundTrip.
//
// Progress goes down in the request's context, and the report comes back in a carrier.
// Neither is ever changed, so the layer between may copy a request or make its own.

type progressKey struct{}

func contextWithProgress(ctx context.Context, p progress) context.Context {
	return context.WithValue(ctx, progressKey{}, p)
}

// progressOf returns what a layer above has said of call, if one has.
func progressOf(ctx context.Context, call *wire.Request) (progress, bool) {
	p, ok := ctx.Value(progressKey{}).(progress)
	if !ok || p.route != call.Name {
		return progress{}, false
	}
	return p, true
}

// A carrier takes a report up to the layer that sent the attempt. It wraps the attempt's
// error, or else it is in the context of the response's request. If a layer between drops
// it, the retry layer goes on as it does with no throttle below.
type carrier struct {
	report
	err error

	// These show whether the response is still the one that the report is about.
	status  int
	request *http.Request
}

func (c *carrier) Error() string { return c.err.Error() }

func (c *carrier) Unwrap() error { return c.err }

type carrierKey struct{}

// pack returns o as the results of a RoundTrip of req.
func (o outcome) pack(req *http.Request) (*http.Response, error) {
	if o.resp == nil && o.err == nil {
		return nil, nil //nolint:nilnil // It is what a broken base returned, and http.Client says so.
	}
	c := &carrier{report: o.report, err: o.err}
	if o.resp == nil {
		return nil, c
	}
	c.status = o.resp.StatusCode
	c.request = req.WithContext(context.WithValue(req.Context(), carrierKey{}, c))
	o.resp.Request = c.request
	return o.resp, nil
}

// carrierOf returns the carrier of resp, or nil. It ignores one that resp
// has inherited by being sent under the context of an earlier response.
func carrierOf(resp *http.Response) *carrier {
	if resp.Request == nil {
		return nil
	}
	c, _ := resp.Request.Context().Value(carrierKey{}).(*carrier)
	if c == nil || c.request != resp.Request {
		return nil
	}
	return c
}

// unpack undoes [outcome.pack]. It also reports whether a throttle's verdict came, and still holds.
func unpack(resp *http.Response, err error) (o outcome, judged bool) {
	if c, ok := errors.AsType[*carrier](err); ok {
		// A layer between may have put a timeout on this attempt alone, which a throttle takes for the caller's.
		return outcome{err: withoutCarrier(err), report: c.report}, c.lease != nil && c.cause != ""
	}
	if err != nil || resp == nil {
		return outcome{err: err}, false
	}
	c := carrierOf(resp)
	resp.Request = nil
	if c == nil {
		return outcome{resp: resp}, false
	}
	return outcome{resp: resp, report: c.report}, c.lease != nil && c.status == resp.StatusCode
}

// withoutCarrier returns the error inside a carrier. If a layer between has wrapped the carrier, its words are kept.
func withoutCarrier(err error) error {
	if c, ok := err.(*carrier); ok { //nolint:errorlint // Only the outermost error may be dropped.
		return c.err
	}
	return err
}
