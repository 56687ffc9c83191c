package main

import (
	"log/slog"
	"net/http"
	"net/http/httputil"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/mistralrate/mistralrate"
)

// A handler answers the proxy's own routes, and forwards everything else.
type handler struct {
	*config
	startedAt    time.Time
	logger       *slog.Logger
	base         http.RoundTripper // reaches the upstream
	transport    *mistralrate.Transport
	routes       map[string]http.HandlerFunc
	trustedHosts []string // under which the private routes answer; nil for any

	calls      *httputil.ReverseProxy
	preflights *httputil.ReverseProxy

	memory      *space // of all calls, with their bodies
	answers     *space // of the answers that the transport reads ahead
	connections connections
	bodies      *bodies
	origins     origins
	traffic     traffic
	errors      *errorCounter
}

func newHandler(c *config, base http.RoundTripper, logger *slog.Logger) (*handler, error) {
	memory := &space{limit: memoryForCalls(), full: errMemoryFull}
	h := &handler{
		config:      c,
		startedAt:   time.Now(),
		logger:      logger,
		base:        base,
		memory:      memory,
		answers:     &space{limit: memoryForAnswers(), full: errMemoryFull},
		connections: newConnections(memory.limit),
		bodies:      newBodies(c, memory),
		errors:      newErrorCounter(logger),
	}

	defaults := []mistralrate.Option{
		mistralrate.WithLogger(logger),
		mistralrate.WithMaxQueue(defaultMaxQueue(memory.limit)),
	}
	h.transport = mistralrate.NewTransport(roundTripFunc(h.sendAttempt), append(defaults, c.options...)...)
	if err := h.transport.Err(); err != nil {
		return nil, err
	}

	h.routes = map[string]http.HandlerFunc{
		"/healthz":     healthz,
		"/readyz":      h.readyz,
		"/stats":       h.private(h.stats),
		"/metrics":     h.private(promhttp.Handler().ServeHTTP),
		"/favicon.ico": http.NotFound,
	}
	errorLog := slog.NewLogLogger(logger.Handler(), slog.LevelWarn)
	h.calls = &httputil.ReverseProxy{
		Transport:      roundTripFunc(h.sendCall),
		Rewrite:        h.rewrite,
		ModifyResponse: h.passAnswer,
		ErrorHandler:   h.failCall,
		FlushInterval:  -1,
		ErrorLog:       errorLog,
	}
	h.preflights = &httputil.ReverseProxy{
		// Preflights are not throttled, since a page cannot read the refusal of one.
		Transport:      mistralrate.NewRetry(base, mistralrate.WithMaxRetries(2)),
		Rewrite:        h.rewritePreflight,
		ModifyResponse: h.passPreflight,
		ErrorHandler:   h.failPreflight,
		ErrorLog:       errorLog,
	}
	return h, nil
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	route := h.routes[r.URL.Path]
	browserAtRoot := r.URL.Path == "/" && r.Method == http.MethodGet && wantsPage(r)
	namesNoPath := r.Method == http.MethodConnect || !strings.HasPrefix(r.URL.Path, "/")
	switch {
	case route != nil:
		route(w, r)
	case browserAtRoot:
		http.Redirect(w, r, "/stats", http.StatusFound)
	case namesNoPath:
		h.reject(w, r, errBadTarget)
	case isPreflight(r):
		h.preflights.ServeHTTP(w, r)
	default:
		h.forward(w, r)
	}
}
