package main

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mistralrate/mistralrate/internal/wire"
)

// A call is what the proxy knows of one request that it forwards. It travels in the context.
type call struct {
	began      time.Time
	model      string     // or the route, where no model is named
	repeatable bool       // it does no harm if it runs twice
	keepAlive  *keepAlive // nil unless the caller gets 102 Processing
	attempts   atomic.Int32
	answer     claim // the memory of its answer, while the transport reads that ahead

	status int         // of the answer; zero if the caller left before it
	header http.Header // of the upstream's answer
	code   string      // of the proxy's own error
}

type callKey struct{}

func withCall(ctx context.Context, c *call) context.Context {
	return context.WithValue(ctx, callKey{}, c)
}

// callOf returns r's call, or an empty one if r is not being forwarded.
func callOf(r *http.Request) *call {
	if c, ok := r.Context().Value(callKey{}).(*call); ok {
		return c
	}
	return &call{}
}

// log writes the call's line. It leaves out the query, which may hold a key.
func (c *call) log(logger *slog.Logger, r *http.Request) {
	if !logger.Enabled(r.Context(), slog.LevelDebug) {
		return
	}
	attrs := []slog.Attr{
		slog.String("method", wire.CleanName(r.Method)), slog.String("path", wire.CleanName(r.URL.Path)),
		slog.Int("status", c.status), slog.Int("attempts", int(c.attempts.Load())),
		slog.Float64("seconds", float64(time.Since(c.began).Milliseconds())/1000),
	}
	for _, pair := range [][2]string{
		{"waited", c.header.Get(waitedHeader)}, {"model", c.model}, {"answered_by", c.header.Get(modelHeader)},
		{"priority", r.Header.Get(priorityHeader)}, {"tenant", r.Header.Get(tenantHeader)},
		{"code", c.code}, {"correlation_id", c.header.Get("Mistral-Correlation-Id")},
	} {
		if name, value := pair[0], pair[1]; value != "" {
			attrs = append(attrs, slog.String(name, wire.CleanName(value)))
		}
	}
	logger.LogAttrs(r.Context(), slog.LevelDebug, "call", attrs...)
}

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// sendCall sits above the transport, and so sees each call once.
func (h *handler) sendCall(r *http.Request) (*http.Response, error) {
	r, request, err := wire.Inspect(r) // the transport reuses the result
	if err != nil {
		return nil, err
	}
	c := callOf(r)
	c.model, c.repeatable = request.Subject(), request.Repeatable
	request.MayHold = func(size int) bool { return c.answer.resize(int64(size)) == nil }
	if c.keepAlive != nil {
		defer c.keepAlive.start(r)()
	}
	return h.transport.RoundTrip(r)
}

// sendAttempt sits below the transport, and so sees each attempt.
func (h *handler) sendAttempt(r *http.Request) (*http.Response, error) {
	c := callOf(r)
	c.attempts.Add(1)
	if !c.repeatable {
		// Given a GetBody, net/http resends after errors that leave a request's fate unknown.
		// The transport allows that when the GetBody is its caller's, but this one is the proxy's.
		r = new(*r)
		r.GetBody = nil
	}
	if c.keepAlive == nil {
		return h.base.RoundTrip(r)
	}

	resume := c.keepAlive.pause()
	resp, err := h.base.RoundTrip(r)
	if err != nil || resp.StatusCode >= http.StatusBadRequest {
		resume()
	} else { // the transport may read ahead, and the upstream may hang there too
		resp.Body = watchedBody{resp.Body, sync.OnceFunc(resume)}
	}
	return resp, err
}

// A watchedBody calls ended when it has been read to its end, has failed or is closed.
type watchedBody struct {
	io.ReadCloser
	ended func()
}

func (b watchedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil {
		b.ended()
	}
	return n, err
}

func (b watchedBody) Close() error {
	b.ended()
	return b.ReadCloser.Close()
}
