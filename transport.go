package mistralrate

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/mistralrate/mistralrate/internal/wire"
)

// A Transport is one or more of the package's layers over a base.
// It is safe for concurrent use. It runs nothing while idle, except to retry a [Store] that has failed.
type Transport struct {
	base     http.RoundTripper
	stack    http.RoundTripper
	hosts    hostSet
	throttle *throttle       // its own, or else its base's; nil if neither has one
	inEffect map[string]bool // the options that some layer uses, by name
	err      error
}

// NewTransport returns the whole stack over base. A nil base is
// [http.DefaultTransport] as it stands now, so the result can replace it.
func NewTransport(base http.RoundTripper, opts ...Option) *Transport {
	return build(base, everyLayer, opts)
}

// NewTrace returns only the layer that records each call's span and GenAI metrics.
// Like the other single layers, it ignores options that are not its own, and logs a warning for each.
func NewTrace(base http.RoundTripper, opts ...Option) *Transport {
	return build(base, traceLayer, opts)
}

// NewRetry returns only the layer that retries.
func NewRetry(base http.RoundTripper, opts ...Option) *Transport {
	return build(base, retryLayer, opts)
}

// NewThrottle returns only the layer that queues calls and learns limits.
// It belongs below the retry layer, so that it paces every attempt.
// [WithFallbacks] and [WithStallTimeout] are its options.
func NewThrottle(base http.RoundTripper, opts ...Option) *Transport {
	return build(base, throttleLayer, opts)
}

// NewAttemptTrace returns only the layer that records each attempt's span and
// propagates the trace. It belongs at the bottom of a stack.
func NewAttemptTrace(base http.RoundTripper, opts ...Option) *Transport {
	return build(base, attemptTraceLayer, opts)
}

// Err reports the options that were invalid. If it is not nil, every call fails with it.
func (t *Transport) Err() error { return t.err }

// RoundTrip implements [http.RoundTripper].
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	if t.err != nil {
		wire.CloseBody(req)
		return nil, t.err
	}
	if !t.hosts.covers(req.URL) {
		return t.base.RoundTrip(req)
	}
	if err := checkCallSettings(req.Context()); err != nil {
		wire.CloseBody(req)
		return nil, err
	}
	resp, err := t.stack.RoundTrip(req)
	if resp == nil {
		return nil, err
	}
	if c := carrierOf(resp); c != nil {
		return outcome{resp: resp, report: c.report}.pack(req)
	}
	resp.Request = req // A layer's copy would keep the body in memory.
	return resp, err
}

// CloseIdleConnections closes the base's idle connections, if it can.
func (t *Transport) CloseIdleConnections() {
	if base, ok := t.base.(interface{ CloseIdleConnections() }); ok {
		base.CloseIdleConnections()
	}
}

// A hostSet holds lower-case hosts, with or without a port. Nil holds them all.
type hostSet map[string]bool

func (s hostSet) covers(u *url.URL) bool {
	if s == nil {
		return true
	}
	if u == nil {
		return false
	}
	name := strings.TrimSuffix(strings.ToLower(u.Host), ":"+u.Port())
	return s[name] || s[name+":"+wire.Port(u)]
}
