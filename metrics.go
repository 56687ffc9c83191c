package mistralrate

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

// The buckets that the GenAI conventions advise, and genaiconv leaves unset.
var (
	secondBuckets = metric.WithExplicitBucketBoundaries(0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1.28, 2.56, 5.12, 10.24, 20.48, 40.96, 81.92)
	tokenBuckets  = metric.WithExplicitBucketBoundaries(1, 4, 16, 64, 256, 1<<10, 1<<12, 1<<14, 1<<16, 1<<18, 1<<20, 1<<22, 1<<24, 1<<26)
)

type metrics struct {
	meter                           metric.Meter
	tokens                          metric.Int64Histogram
	duration, firstChunk, queueWait metric.Float64Histogram
	retries, rateLimited, refusals  metric.Int64Counter
	fallbacks                       metric.Int64Counter
	labels                          *labels
}

func newMetrics(provider metric.MeterProvider) *metrics {
	meter := provider.Meter(scope, metric.WithSchemaURL(schemaURL))
	m := &metrics{meter: meter, labels: &labels{seen: map[attribute.Key]map[string]bool{}}}
	var errs [5]error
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
	m.refusals, errs[3] = meter.Int64Counter("mistralrate.refusals", metric.WithUnit("{call}"),
		metric.WithDescription("Attempts refused without being sent."))
	m.fallbacks, errs[4] = meter.Int64Counter("mistralrate.fallbacks", metric.WithUnit("{attempt}"),
		metric.WithDescription("Attempts that went to another model."))
	if err := errors.Join(append(errs[:], err0, err1, err2)...); err != nil {
		otel.Handle(err) // metrics are no reason to fail calls
		return newMetrics(noop.NewMeterProvider())
	}
	return m
}

func (m *metrics) measuresCalls(ctx context.Context) bool {
	return m.duration.Enabled(ctx) || m.tokens.Enabled(ctx) || m.firstChunk.Enabled(ctx)
}

func (m *metrics) recordCall(ctx context.Context, call *wire.Request, u *url.URL, end wire.End, failure string, took, firstChunk time.Duration) {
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
		m.tokens.Record(ctx, end.Prompt, with(inputTokens))
		if call.Generates || end.Output > 0 {
			m.tokens.Record(ctx, end.Output, with(outputTokens))
		}
	}
	if firstChunk >= 0 {
		m.firstChunk.Record(ctx, firstChunk.Seconds(), with())
	}
	if failure != "" {
		attrs = append(attrs, m.labels.of(keyErrorType, failure))
	}
	m.duration.Record(ctx, took.Seconds(), with())
}

func (m *metrics) recordQueueWait(ctx context.Context, model string, waited time.Duration) {
	if m.queueWait.Enabled(ctx) {
		m.queueWait.Record(ctx, waited.Seconds(), metric.WithAttributes(m.labels.of(keyModel, model)))
	}
}

func (m *metrics) countRetry(ctx context.Context, model, cause string) {
	m.retries.Add(ctx, 1, metric.WithAttributes(m.labels.of(keyModel, model), keyCause.String(cause)))
}

func (m *metrics) countRateLimited(ctx context.Context, model, cause string) {
	m.rateLimited.Add(ctx, 1, metric.WithAttributes(m.labels.of(keyModel, model), keyCause.String(cause)))
}

func (m *metrics) countRefusal(ctx context.Context, model, reason string) {
	m.refusals.Add(ctx, 1, metric.WithAttributes(m.labels.of(keyModel, model), keyReason.String(reason)))
}

func (m *metrics) countFallback(ctx context.Context, model, to, reason string) {
	m.fallbacks.Add(ctx, 1, metric.WithAttributes(m.labels.of(keyModel, model), m.labels.of(keyFallback, to), keyReason.String(reason)))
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
