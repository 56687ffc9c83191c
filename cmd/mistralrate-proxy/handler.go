package main

import (
	"log/slog"
	"net/http"
	"net/http/httputil"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/propagation"

	"github.com/mistralrate/mistralrate"
)

// Callers send the first two headers to the proxy. The transport sets the others on answers.
const (
	priorityHeader = "Mistralrate-Priority"
	tenantHeader   = "Mistralrate-Tenant"

	waitedHeader   = "Mistralrate-Waited"
	attemptsHeader = "Mistralrate-Attempts"
	modelHeader    = "Mistralrate-Model"
)

// ownHeaders are the request headers that are not forwarded.
var ownHeaders = []string{priorityHeader, tenantHeader}

var priorities = map[string]mistralrate.Priority{
	"": mistralrate.PriorityNormal, "normal": mistralrate.PriorityNormal, "high": mistralrate.PriorityHigh, "low": mistralrate.PriorityLow,
}

// A handler answers the proxy's own routes, and forwards everything else.
type handler struct {
	*config
	logger    *slog.Logger
	base      http.RoundTripper
	transport *mistralrate.Transport
	routes    map[string]http.HandlerFunc
	names     []string // under which the private routes answer; nil for any

	calls, preflights httputil.ReverseProxy

	memory      *space // of all calls, with their bodies
	answers     *space // of the answers that the transport reads ahead
	connections connections
	bodies      bodies
	origins     origins
	traffic     traffic
	errors      *tally
}

func newHandler(c *config, base http.RoundTripper, logger *slog.Logger) (*handler, error) {
	h := &handler{config: c, logger: logger, base: base, errors: newTally(logger)}
	h.memory = &space{limit: memoryForCalls(), full: errMemoryFull}
	h.answers = &space{limit: h.memory.limit / 4, full: errMemoryFull}
	defaults := []mistralrate.Option{mistralrate.WithLogger(logger), mistralrate.WithMaxQueue(queueFor(h.memory.limit))}
	h.transport = mistralrate.NewTransport(roundTripFunc(h.sendAttempt), append(defaults, c.options...)...)
	h.connections = newConnections(h.memory.limit)
	h.bodies = bodies{
		memory:  space{limit: c.memoryMiB << 20, full: errBuffersFull, within: h.memory},
		disk:    space{limit: c.diskMiB << 20, full: errDiskFull},
		largest: min(c.memoryMiB<<20, h.memory.limit-2*callCost),
		timeout: c.callerTimeout,
	}
	h.routes = map[string]http.HandlerFunc{
		"/healthz": healthz, "/readyz": h.readyz, "/favicon.ico": http.NotFound,
		"/stats": h.private(h.stats), "/metrics": h.private(promhttp.Handler().ServeHTTP),
	}
	h.calls = httputil.ReverseProxy{
		Transport:      roundTripFunc(h.sendCall),
		Rewrite:        h.rewrite,
		ModifyResponse: h.passAnswer,
		ErrorHandler:   h.failCall,
		FlushInterval:  -1,
		ErrorLog:       slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
	h.preflights = httputil.ReverseProxy{
		// Not throttled, since a page cannot read the refusal of a preflight.
		Transport:      mistralrate.NewRetry(base, mistralrate.WithMaxRetries(2)),
		Rewrite:        func(r *httputil.ProxyRequest) { h.rewrite(r); hideOwnHeaders(r.Out.Header) },
		ModifyResponse: h.passPreflight,
		ErrorHandler:   h.failPreflight,
		ErrorLog:       h.calls.ErrorLog,
	}
	return h, h.transport.Err()
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch route := h.routes[r.URL.Path]; {
	case route != nil:
		route(w, r)
	case r.URL.Path == "/" && r.Method == http.MethodGet && wantsPage(r):
		http.Redirect(w, r, "/stats", http.StatusFound)
	case r.Method == http.MethodConnect || !strings.HasPrefix(r.URL.Path, "/"):
		h.reject(w, r, errBadTarget)
	case isPreflight(r):
		h.preflights.ServeHTTP(w, r)
	default:
		c := &call{began: time.Now(), answer: claim{space: h.answers}}
		defer c.answer.release()
		if wantsKeepAlive(h.keepAlive, r) {
			c.keepAlive = newKeepAlive(h.keepAliveInterval, r)
		}
		defer c.log(h.logger, r)
		h.forward(w, r.WithContext(withCall(r.Context(), c)))
	}
}

func (h *handler) forward(w http.ResponseWriter, r *http.Request) {
	priority, known := priorities[strings.ToLower(r.Header.Get(priorityHeader))]
	if !known {
		h.reject(w, r, errBadPriority)
		return
	}
	ctx := otel.GetTextMapPropagator().Extract(r.Context(), propagation.HeaderCarrier(r.Header))
	ctx = mistralrate.ContextWithTenant(ctx, r.Header.Get(tenantHeader))
	r = r.WithContext(mistralrate.ContextWithPriority(ctx, priority))

	leave, ok := h.traffic.enter(isWebSocket(r))
	if !ok {
		h.reject(w, r, errDraining)
		return
	}
	defer leave()

	memory := claim{space: h.memory}
	if memory.resize(costOf(r)) != nil {
		h.reject(w, r, errMemoryFull)
		return
	}
	defer memory.release()

	body := h.bodies.open()
	defer body.release()
	if err := body.hold(w, r); err != nil {
		h.reject(w, r, bodyError(err))
		return
	}
	if body.unkept != nil {
		h.errors.note(r.Context(), "body_not_kept", "a large body cannot be retried: "+body.unkept.Error())
	}
	h.calls.ServeHTTP(w, r)
}

func (h *handler) rewrite(r *httputil.ProxyRequest) {
	r.SetURL(h.upstream)
	for _, name := range ownHeaders {
		r.Out.Header.Del(name)
	}
	if callOf(r.In).keepAlive != nil { // the transport would take it for a deadline, which the 102s keep moving
		r.Out.Header.Del(readTimeoutHeader)
	}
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

// passAnswer prepares the upstream's answer for the caller.
func (h *handler) passAnswer(resp *http.Response) error {
	c := callOf(resp.Request)
	c.status, c.header = resp.StatusCode, resp.Header
	h.origins.learn(resp)
	exposeOwnHeaders(resp.Header)
	if resp.StatusCode != http.StatusSwitchingProtocols {
		h.connections.closeIfCrowded(resp.Header)
	}
	return nil
}

func isWebSocket(r *http.Request) bool {
	return strings.EqualFold(r.Header.Get("Upgrade"), "websocket")
}
