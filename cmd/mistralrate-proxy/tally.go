package main

import (
	"context"
	"log/slog"
	"maps"
	"sync"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
)

// logEvery is the least time between two lines about one kind of error.
const logEvery = 10 * time.Second

// A tally counts the proxy's own errors by code, and logs them at a bounded rate.
// The codes are constants, which bounds its maps.
type tally struct {
	logger  *slog.Logger
	counter metric.Int64Counter

	mu     sync.Mutex
	counts map[string]int64
	logged map[string]time.Time
}

func newTally(logger *slog.Logger) *tally {
	counter, _ := otel.Meter("github.com/mistralrate/mistralrate/cmd/mistralrate-proxy").Int64Counter("mistralrate.proxy.errors",
		metric.WithUnit("{error}"), metric.WithDescription("Errors of the proxy's own.")) // only a bad name fails
	return &tally{logger: logger, counter: counter, counts: map[string]int64{}, logged: map[string]time.Time{}}
}

func (t *tally) note(ctx context.Context, code, message string) {
	t.counter.Add(ctx, 1, metric.WithAttributes(attribute.String("error.type", code)))
	t.mu.Lock()
	t.counts[code]++
	total, due := t.counts[code], time.Since(t.logged[code]) >= logEvery
	if due {
		t.logged[code] = time.Now()
	}
	t.mu.Unlock()
	if due {
		t.logger.Warn(message, "code", code, "total", total)
	}
}

func (t *tally) totals() map[string]int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.counts)
}
