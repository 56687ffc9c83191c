package telemetry

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"strconv"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"
	"go.opentelemetry.io/otel/semconv/v1.41.0/genaiconv"

	"github.com/mistralrate/mistralrate/internal/wire"
)

var (
	// The GenAI conventions advise these buckets, and genaiconv leaves them unset. The conventions
	// stop at 82 s. A call can queue for far longer, so the seconds go on doubling to an hour and a half.
	secondBuckets = metric.WithExplicitBucketBoundaries(
		0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1.28, 2.56, 5.12, 10.24, 20.48, 40.96, 81.92,
		163.84, 327.68, 655.36, 1310.72, 2621.44, 5242.88)
	tokenBuckets = metric.WithExplicitBucketBoundaries(
		1, 4, 16, 64, 256, 1<<10, 1<<12, 1<<14, 1<<16, 1<<18, 1<<20, 1<<22, 1<<24, 1<<26)

	// The HTTP conventions stop at 10 s, which a model often needs, so these go on to ten minutes.
	attemptBuckets = metric.WithExplicitBucketBoundaries(
		0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10,
		20, 30, 60, 120, 300, 600)
)

type metrics struct {
	meter  metric.Meter
	labels *labels

	// Of calls.
	duration     metric.Float64Histogram
	firstChunk   metric.Float64Histogram
	tokens       metric.Int64Histogram
	pages        metric.Int64Counter
	audioSeconds metric.Float64Counter
	failed       metric.Int64Counter

	// Of attempts.
	attemptDuration metric.Float64Histogram
	queueWait       metric.Float64Histogram
	retries         metric.Int64Counter
	rateLimited     metric.Int64Counter
	refused         metric.Int64Counter
	moves           metric.Int64Counter
}

func newMetrics(provider metric.MeterProvider) *metrics {
	meter := provider.Meter(scope, metric.WithSchemaURL(schemaURL))
	m := &metrics{meter: meter, labels: newLabels()}
	if err := errors.Join(m.makeGenAIInstruments(), m.makeOtherInstruments()); err != nil {
		otel.Handle(err) // Metrics are no reason to fail calls.
		return newMetrics(noop.NewMeterProvider())
	}
	return m
}

func (m *metrics) makeGenAIInstruments() error {
	duration, durationErr := genaiconv.NewClientOperationDuration(m.meter, secondBuckets)
	firstChunk, firstChunkErr := genaiconv.NewClientOperationTimeToFirstChunk(m.meter, secondBuckets)
	tokens, tokensErr := genaiconv.NewClientTokenUsage(m.meter, tokenBuckets)
	m.duration = duration.Inst()
	m.firstChunk = firstChunk.Inst()
	m.tokens = tokens.Inst()
	return errors.Join(durationErr, firstChunkErr, tokensErr)
}

func (m *metrics) makeOtherInstruments() error {
	maker := instrumentMaker{meter: m.meter}
	m.pages = maker.counter("mistralrate.usage.ocr_pages", "{page}", "Pages that OCR has read.")
	m.audioSeconds = maker.secondsCounter("mistralrate.usage.audio", "Audio that models have been given.")
	m.failed = maker.counter("mistralrate.failures", "{call}", "Calls that were sent and ended in a failure.")
	m.attemptDuration = maker.secondsHistogram("http.client.request.duration", attemptBuckets, "Duration of HTTP client requests.")
	m.queueWait = maker.secondsHistogram("mistralrate.queue.wait", secondBuckets, "Time that an attempt spent in the queue.")
	m.retries = maker.counter("mistralrate.retries", "{retry}", "Attempts that are to be made again.")
	m.rateLimited = maker.counter("mistralrate.rate_limited", "{response}", "Responses with status 429.")
	m.refused = maker.counter("mistralrate.refusals", "{call}", "Attempts refused without being sent.")
	m.moves = maker.counter("mistralrate.fallbacks", "{attempt}", "Attempts that went to another model.")
	return maker.err
}

// MeasuresCalls reports whether RecordCall would record anything.
func (m *metrics) MeasuresCalls(ctx context.Context) bool {
	times := m.duration.Enabled(ctx) || m.firstChunk.Enabled(ctx)
	usage := m.tokens.Enabled(ctx) || m.pages.Enabled(ctx) || m.audioSeconds.Enabled(ctx)
	return times || usage
}

// An Exchange is a call or an attempt that is over.
type Exchange struct {
	Call      *wire.Request
	URL       *url.URL
	Began     time.Time
	Streamed  bool
	Result    wire.Result
	ErrorType string // empty if all went well
}

// FirstChunk returns how long the first event took to come, if there was one.
func (e *Exchange) FirstChunk() (_ time.Duration, ok bool) {
	if !e.Streamed || e.Result.FirstContent.IsZero() {
		return 0, false
	}
	return e.Result.FirstContent.Sub(e.Began), true
}

// RecordCall records the duration and the usage of a model's call.
func (m *metrics) RecordCall(ctx context.Context, e *Exchange) {
	attrs := m.appendDestination(operationAttributes(e.Call), e)
	if e.Result.Model != "" {
		attrs = append(attrs, m.labels.of(keyResponseModel, e.Result.Model))
	}
	m.recordUsage(ctx, e, attrs)
	if firstChunk, ok := e.FirstChunk(); ok {
		m.firstChunk.Record(ctx, firstChunk.Seconds(), metric.WithAttributes(attrs...))
	}
	attrs = m.appendErrorType(attrs, e)
	m.duration.Record(ctx, time.Since(e.Began).Seconds(), metric.WithAttributes(attrs...))
}

func (m *metrics) recordUsage(ctx context.Context, e *Exchange, attrs []attribute.KeyValue) {
	with := func(more ...attribute.KeyValue) metric.MeasurementOption {
		return metric.WithAttributeSet(attribute.NewSet(slices.Concat(attrs, more)...))
	}
	usage := e.Result.Usage
	if usage.Pages > 0 {
		m.pages.Add(ctx, usage.Pages, with())
	}
	if usage.AudioSeconds > 0 {
		m.audioSeconds.Add(ctx, usage.AudioSeconds, with())
	}
	if !usage.Reported {
		return
	}
	m.tokens.Record(ctx, usage.Input(), with(inputTokens))
	if e.Call.Generates || usage.Output > 0 {
		m.tokens.Record(ctx, usage.Output, with(outputTokens))
	}
}

// MeasuresAttempts reports whether RecordAttempt would record anything.
func (m *metrics) MeasuresAttempts(ctx context.Context) bool { return m.attemptDuration.Enabled(ctx) }

// RecordAttempt records the duration of an attempt, which leaves out every wait.
// The method is as [MethodOf] gives it, and the status is zero if no response came.
func (m *metrics) RecordAttempt(ctx context.Context, e *Exchange, method string, status int) {
	attrs := m.appendDestination([]attribute.KeyValue{methodAttribute(method)}, e)
	if status != 0 {
		attrs = append(attrs, keyStatus.Int(status))
	}
	attrs = m.appendErrorType(attrs, e)
	m.attemptDuration.Record(ctx, time.Since(e.Began).Seconds(), metric.WithAttributes(attrs...))
}

// appendDestination adds the server and the model that e went to.
func (m *metrics) appendDestination(attrs []attribute.KeyValue, e *Exchange) []attribute.KeyValue {
	attrs = append(attrs, m.labels.of(keyServer, e.URL.Hostname()))
	if port := portOf(e.URL); m.labels.admits(keyPort, strconv.Itoa(port)) {
		attrs = append(attrs, keyPort.Int(port))
	}
	if e.Call.Model != "" {
		attrs = append(attrs, m.labels.of(keyModel, e.Call.Model))
	}
	return attrs
}

func (m *metrics) appendErrorType(attrs []attribute.KeyValue, e *Exchange) []attribute.KeyValue {
	if e.ErrorType == "" {
		return attrs
	}
	return append(attrs, m.labels.of(KeyErrorType, e.ErrorType))
}
