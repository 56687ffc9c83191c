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

// An errorCounter counts the proxy's own errors by code, and logs them at a bounded rate.
// The codes are constants, which bounds its maps.
type errorCounter struct {
	logger *slog.Logger
	metric metric.Int64Counter

	mu     sync.Mutex
	counts map[string]int64
	logged map[string]time.Time
}

func newErrorCounter(logger *slog.Logger) *errorCounter {
	meter := otel.Meter("github.com/mistralrate/mistralrate/cmd/mistralrate-proxy")
	counter, _ := meter.Int64Counter("mistralrate.proxy.errors", // Only a bad name fails.
		metric.WithUnit("{error}"),
		metric.WithDescription("Errors of the proxy's own."))
	return &errorCounter{
		logger: logger,
		metric: counter,
		counts: map[string]int64{},
		logged: map[string]time.Time{},
	}
}

func (c *errorCounter) add(ctx context.Context, code, message string) {
	c.metric.Add(ctx, 1, metric.WithAttributes(attribute.String("error.type", code)))

	c.mu.Lock()
	c.counts[code]++
	total := c.counts[code]
	lineDue := time.Since(c.logged[code]) >= logEvery
	if lineDue {
		c.logged[code] = time.Now()
	}
	c.mu.Unlock()

	if lineDue {
		c.logger.Warn(message, "code", code, "total", total)
	}
}

func (c *errorCounter) totals() map[string]int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return maps.Clone(c.counts)
}
