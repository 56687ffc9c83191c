package main

import (
	"context"
	"log/slog"
	"net/http"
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

// mayHoldAnswer reports whether there is memory for the transport to read size bytes of the answer ahead.
func (c *call) mayHoldAnswer(size int) bool {
	return c.answer.resize(int64(size)) == nil
}

// mayWaitForContent is asked when the upstream has sent only comments or blank space, which are
// meant to restart the caller's read timeout. A 102 does that too, and lets the transport go on
// holding the answer in case it fails. A caller that gets no 102s needs the comments themselves.
func (c *call) mayWaitForContent() bool {
	if c.keepAlive == nil {
		return false
	}
	c.keepAlive.send()
	return true
}

// log writes the call's line. It leaves out the query, which may hold a key.
func (c *call) log(logger *slog.Logger, r *http.Request) {
	if !logger.Enabled(r.Context(), slog.LevelDebug) {
		return
	}
	attrs := []slog.Attr{
		slog.String("method", wire.CleanName(r.Method)),
		slog.String("path", wire.CleanName(r.URL.Path)),
		slog.Int("status", c.status),
		slog.Int("attempts", int(c.attempts.Load())),
		slog.Float64("seconds", float64(time.Since(c.began).Milliseconds())/1000),
	}
	addIfSet := func(name, value string) {
		if value != "" {
			attrs = append(attrs, slog.String(name, wire.CleanName(value)))
		}
	}
	addIfSet("waited", c.header.Get(waitedHeader))
	addIfSet("model", c.model)
	addIfSet("answered_by", c.header.Get(modelHeader))
	addIfSet("priority", r.Header.Get(priorityHeader))
	addIfSet("tenant", r.Header.Get(tenantHeader))
	addIfSet("code", c.code)
	addIfSet("correlation_id", c.header.Get("Mistral-Correlation-Id"))
	logger.LogAttrs(r.Context(), slog.LevelDebug, "call", attrs...)
}
