package main

import (
	"encoding/json"
	"errors"
	"log/slog"
	"math"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/propagation"

	"github.com/mistralrate/mistralrate"
)

const priorityHeader = "Mistralrate-Priority"

var priorities = map[string]mistralrate.Priority{
	"": mistralrate.PriorityNormal, "normal": mistralrate.PriorityNormal, "high": mistralrate.PriorityHigh, "low": mistralrate.PriorityLow,
}

type handler struct {
	transport *mistralrate.Transport
	proxy     *httputil.ReverseProxy
	memory    *memory
	logger    *slog.Logger
}

func newHandler(upstream *url.URL, transport *mistralrate.Transport, maxBuffered int64, logger *slog.Logger) *handler {
	h := &handler{transport: transport, memory: &memory{limit: maxBuffered}, logger: logger}
	h.proxy = &httputil.ReverseProxy{
		Transport: transport,
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(upstream)
			r.Out.Header.Del(priorityHeader)
			r.Out.Header.Del("Expect")
			// The base then asks for gzip and inflates it, so usage is always readable.
			r.Out.Header.Del("Accept-Encoding")
		},
		FlushInterval: -1,
		ErrorHandler:  h.fail,
		ErrorLog:      slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
	return h
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	priority, known := priorities[strings.ToLower(r.Header.Get(priorityHeader))]
	switch {
	case r.URL.Path == "/healthz":
		_, _ = w.Write([]byte("ok\n"))
	case r.URL.Path == "/stats":
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(h.transport.Stats())
	case r.Method == http.MethodConnect || !strings.HasPrefix(r.URL.Path, "/"):
		writeError(w, http.StatusBadRequest, "bad_target", "mistralrate-proxy: use the proxy as the server's URL, not as an HTTP proxy")
	case !known:
		writeError(w, http.StatusBadRequest, "bad_priority", "mistralrate-proxy: "+priorityHeader+" must be high, normal or low")
	default:
		ctx := otel.GetTextMapPropagator().Extract(r.Context(), propagation.HeaderCarrier(r.Header))
		h.forward(w, r.WithContext(mistralrate.ContextWithPriority(ctx, priority)))
	}
}

func (h *handler) forward(w http.ResponseWriter, r *http.Request) {
	claim := &claim{memory: h.memory}
	defer claim.release()
	switch err := claim.bufferBody(w, r); {
	case errors.Is(err, errTooLarge):
		writeError(w, http.StatusRequestEntityTooLarge, "body_too_large", err.Error())
	case errors.Is(err, errMemoryFull):
		refuse(w, "memory_full", err.Error(), 0)
	case err != nil:
		writeError(w, http.StatusBadRequest, "bad_body", "mistralrate-proxy: reading the request's body: "+err.Error())
	default:
		h.proxy.ServeHTTP(w, r)
	}
}

func (h *handler) fail(w http.ResponseWriter, r *http.Request, err error) {
	w.Header().Set("X-Should-Retry", "false") // the transport has done what retrying can
	if refused, ok := errors.AsType[*mistralrate.RefusedError](err); ok {
		refuse(w, string(refused.Reason), refused.Error(), refused.Wait)
		return
	}
	if r.Context().Err() == nil { // otherwise the caller has hung up
		h.logger.Warn("no answer from the upstream", "error", err)
	}
	writeError(w, http.StatusBadGateway, "upstream_failed", "mistralrate-proxy: no answer from the upstream: "+err.Error())
}

func refuse(w http.ResponseWriter, code, message string, wait time.Duration) {
	w.Header().Set("Retry-After", strconv.Itoa(max(1, int(math.Ceil(wait.Seconds())))))
	writeError(w, http.StatusTooManyRequests, code, message)
}

// apiError is the shape of Mistral's errors, which its SDKs know how to report.
type apiError struct {
	Object  string  `json:"object"`
	Message string  `json:"message"`
	Type    string  `json:"type"`
	Param   *string `json:"param"`
	Code    string  `json:"code"`
}

func writeError(w http.ResponseWriter, status int, code, message string) {
	kind := "invalid_request_error"
	switch status {
	case http.StatusTooManyRequests:
		kind = "rate_limited"
	case http.StatusBadGateway:
		kind = "unreachable_backend"
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(apiError{Object: "error", Message: message, Type: kind, Code: code})
}
