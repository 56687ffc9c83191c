package telemetry

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"strconv"
	"sync"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"
	"go.opentelemetry.io/otel/semconv/v1.41.0/genaiconv"

	"github.com/mistralrate/mistralrate/internal/wire"
)

// The buckets that the GenAI conventions advise, and genaiconv leaves unset. The conventions
// stop at 82 s. A call can queue for far longer, so the seconds go on doubling to an hour and a half.
var (
	secondBuckets = metric.WithExplicitBucketBoundaries(0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1.28, 2.56, 5.12, 10.24, 20.48, 40.96, 81.92,
		163.84, 327.68, 655.36, 1310.72, 2621.44, 5242.88)
	tokenBuckets = metric.WithExplicitBucketBoundaries(1, 4, 16, 64, 256, 1<<10, 1<<12, 1<<14, 1<<16, 1<<18, 1<<20, 1<<22, 1<<24, 1<<26)
)

type metrics struct {
	meter                           metric.Meter
	tokens                          metric.Int64Histogram
	duration, firstChunk, queueWait metric.Float64Histogram
	retries, rateLimited, refused   metric.Int64Counter
	moves, failed                   metric.Int64Counter
	labels                          *labels
}

func newMetrics(provider metric.MeterProvider) *metrics {
	meter := provider.Meter(scope, metric.WithSchemaURL(schemaURL))
	m := &metrics{meter: meter, labels: &labels{seen: map[attribute.Key]map[string]bool{}}}
	var errs [6]error
	tokens, err0 := genaiconv.NewClientTokenUsage(meter, tokenBuckets)
	duration, err1 := genaiconv.NewClientOperationDuration(meter, secondBuckets)
	firstChunk, err2 := genaiconv.NewClientOperationTimeToFirstChunk(meter, secondBuckets)
	m.tokens, m.duration, m.firstChunk = tokens.Inst(), duration.Inst(), firstChunk.Inst()
	m.queueWait, errs[0] = meter.Float64Histogram("mistralrate.queue.wait", metric.WithUnit("s"), secondBuckets,
		metric.WithDescription("Time that an attempt spent in the queue."))
	m.retries, errs[1] = meter.Int64Counter("mistralrate.retries", metric.WithUnit("{retry}"),
		metric.WithDescription("Attempts that are to be made again."))
	m.rateLimited, errs[2] = meter.Int64Counter("mistralrate.rate_limited", metric.WithUnit("{response}"),
		metric.WithDescription("Responses with status 429."))
	m.refused, errs[3] = meter.Int64Counter("mistralrate.refusals", metric.WithUnit("{call}"),
		metric.WithDescription("Attempts refused without being sent."))
	m.moves, errs[4] = meter.Int64Counter("mistralrate.fallbacks", metric.WithUnit("{attempt}"),
		metric.WithDescription("Attempts that went to another model."))
	m.failed, errs[5] = meter.Int64Counter("mistralrate.failures", metric.WithUnit("{call}"),
		metric.WithDescription("Calls that were sent and ended in a failure."))
	if err := errors.Join(append(errs[:], err0, err1, err2)...); err != nil {
		otel.Handle(err) // metrics are no reason to fail calls
		return newMetrics(noop.NewMeterProvider())
	}
	return m
}

// MeasuresCalls reports whether RecordCall would record anything.
func (m *metrics) MeasuresCalls(ctx context.Context) bool {
	return m.duration.Enabled(ctx) || m.tokens.Enabled(ctx) || m.firstChunk.Enabled(ctx)
}

// RecordCall records the GenAI metrics of a call. A negative firstChunk is none.
func (m *metrics) RecordCall(ctx context.Context, call *wire.Request, u *url.URL, end wire.End, failure string, took, firstChunk time.Duration) {
	attrs := append(operationAttributes(call), m.labels.of(keyServer, u.Hostname()))
	if port := portOf(u); m.labels.admits(keyPort, strconv.Itoa(port)) {
		attrs = append(attrs, keyPort.Int(port))
	}
	if call.Model != "" {
		attrs = append(attrs, m.labels.of(keyModel, call.Model))
	}
	if end.Model != "" {
		attrs = append(attrs, m.labels.of(keyResponseModel, end.Model))
	}
	with := func(more ...attribute.KeyValue) metric.RecordOption {
		return metric.WithAttributeSet(attribute.NewSet(slices.Concat(attrs, more)...))
	}
	if end.Reported {
		m.tokens.Record(ctx, end.Input(), with(inputTokens))
		if call.Generates || end.Output > 0 {
			m.tokens.Record(ctx, end.Output, with(outputTokens))
		}
	}
	if firstChunk >= 0 {
		m.firstChunk.Record(ctx, firstChunk.Seconds(), with())
	}
	if failure != "" {
		attrs = append(attrs, m.labels.of(KeyErrorType, failure))
	}
	m.duration.Record(ctx, took.Seconds(), with())
}

// labels bounds the values of the attributes that callers or servers choose.
type labels struct {
	mu   sync.Mutex
	seen map[attribute.Key]map[string]bool
}

const maxLabels = 100

// of returns key with value, or with "other" once key has had maxLabels values.
func (l *labels) of(key attribute.Key, value string) attribute.KeyValue {
	if !l.admits(key, value) {
		value = "other"
	}
	return key.String(value)
}

func (l *labels) admits(key attribute.Key, value string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.seen[key] == nil {
		l.seen[key] = map[string]bool{}
	}
	values := l.seen[key]
	if len(values) < maxLabels {
		values[value] = true
	}
	return values[value]
}
