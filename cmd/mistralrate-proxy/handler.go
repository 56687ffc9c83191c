package main

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"strings"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/propagation"

	"github.com/mistralrate/mistralrate"
)

const priorityHeader = "Mistralrate-Priority"

var priorities = map[string]mistralrate.Priority{
	"": mistralrate.PriorityNormal, "normal": mistralrate.PriorityNormal, "high": mistralrate.PriorityHigh, "low": mistralrate.PriorityLow,
}

// A handler answers the proxy's own routes, and forwards everything else.
type handler struct {
	*config
	logger    *slog.Logger
	transport *mistralrate.Transport
	routes    map[string]http.HandlerFunc

	calls, preflights httputil.ReverseProxy

	bodies  bodies
	origins origins
	traffic traffic
	errors  *tally
}

func newHandler(c *config, base http.RoundTripper, logger *slog.Logger) (*handler, error) {
	h := &handler{
		config:    c,
		logger:    logger,
		transport: mistralrate.NewTransport(countAttempts{base}, append(c.options, mistralrate.WithLogger(logger))...),
		bodies:    bodies{memory: space{limit: c.memoryMiB << 20}, disk: space{limit: c.diskMiB << 20}, timeout: c.callerTimeout},
		errors:    newTally(logger),
	}
	h.routes = map[string]http.HandlerFunc{"/healthz": healthz, "/readyz": h.readyz, "/stats": h.stats, "/metrics": promhttp.Handler().ServeHTTP}
	h.calls = httputil.ReverseProxy{
		Transport:      h.transport,
		Rewrite:        h.rewrite,
		ModifyResponse: func(resp *http.Response) error { h.origins.learn(resp); return nil },
		ErrorHandler:   h.failCall,
		FlushInterval:  -1,
		ErrorLog:       slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
	h.preflights = httputil.ReverseProxy{
		// Not throttled, since a page cannot read the refusal of a preflight.
		Transport:      mistralrate.NewRetry(base, mistralrate.WithMaxRetries(2)),
		Rewrite:        func(r *httputil.ProxyRequest) { h.rewrite(r); hidePriority(r.Out.Header) },
		ModifyResponse: h.passPreflight,
		ErrorHandler:   h.failPreflight,
		ErrorLog:       h.calls.ErrorLog,
	}
	return h, h.transport.Err()
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	priority, known := priorities[strings.ToLower(r.Header.Get(priorityHeader))]
	switch route := h.routes[r.URL.Path]; {
	case route != nil:
		route(w, r)
	case r.Method == http.MethodConnect || !strings.HasPrefix(r.URL.Path, "/"):
		h.reject(w, r, errBadTarget)
	case isPreflight(r):
		h.preflights.ServeHTTP(w, r)
	case !known:
		h.reject(w, r, errBadPriority)
	default:
		ctx := otel.GetTextMapPropagator().Extract(r.Context(), propagation.HeaderCarrier(r.Header))
		ctx = context.WithValue(ctx, attemptsKey{}, new(atomic.Int32))
		h.forward(w, r.WithContext(mistralrate.ContextWithPriority(ctx, priority)))
	}
}

func (h *handler) forward(w http.ResponseWriter, r *http.Request) {
	leave, ok := h.traffic.enter(isWebSocket(r))
	if !ok {
		h.reject(w, r, errDraining)
		return
	}
	defer leave()

	body := h.bodies.open()
	defer body.release()
	if err := body.hold(w, r); err != nil {
		h.reject(w, r, bodyError(err))
		return
	}
	if body.unkept != nil {
		h.errors.note(r.Context(), "body_not_kept", "a large body cannot be retried: "+body.unkept.Error())
	}

	proxy := h.calls
	if wantsKeepAlive(h.keepAlive, r) {
		proxy.Transport = keepAlive{h.transport, h.keepAliveInterval}
	}
	proxy.ServeHTTP(w, r)
}

func (h *handler) rewrite(r *httputil.ProxyRequest) {
	r.SetURL(h.upstream)
	r.Out.Header.Del(priorityHeader)
	r.Out.Header.Del("Expect")
	// The base then asks for gzip and inflates it, so usage is always readable.
	r.Out.Header.Del("Accept-Encoding")
	// Java and curl offer this on ordinary calls, and an HTTP/2 upstream cannot carry it.
	if r.Out.Header.Get("Upgrade") == "h2c" {
		r.Out.Header.Del("Upgrade")
		r.Out.Header.Del("Connection")
	}
	// ReverseProxy has wrapped the body, and the transport copies what it cannot see is in memory.
	if r.Out.Body != nil && r.In.GetBody != nil {
		r.Out.Body = r.In.Body
	}
}

func isWebSocket(r *http.Request) bool {
	return strings.EqualFold(r.Header.Get("Upgrade"), "websocket")
}

// countAttempts is a base that counts how often each call is sent.
type countAttempts struct{ base http.RoundTripper }

type attemptsKey struct{}

func attemptsOf(r *http.Request) *atomic.Int32 {
	return r.Context().Value(attemptsKey{}).(*atomic.Int32)
}

func (c countAttempts) RoundTrip(r *http.Request) (*http.Response, error) {
	attemptsOf(r).Add(1)
	return c.base.RoundTrip(r)
}
