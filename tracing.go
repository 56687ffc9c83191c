package mistralrate

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/wire"
)

var clientSpan = []trace.SpanStartOption{trace.WithSpanKind(trace.SpanKindClient)}

// callTracer is the layer that records a call, from before its first wait to the end of its body.
type callTracer struct {
	*config
	next   http.RoundTripper
	silent atomic.Bool // the last span showed that no tracer is installed
}

func traceLayer(next http.RoundTripper, c *config) http.RoundTripper {
	c.tracesCalls = true
	return &callTracer{config: c, next: next}
}

// start spares a program that has no tracer the cost of describing its calls.
func (t *callTracer) start(req *http.Request, call *wire.Request) (ctx context.Context, span trace.Span) {
	if t.silent.Load() {
		if ctx, span = t.tracer.Start(req.Context(), call.Operation, clientSpan...); span.IsRecording() {
			span.SetName(callSpanName(req, call))
			span.SetAttributes(requestAttributes(call, req.URL)...)
		}
	} else { // samplers see only what is given at the start
		ctx, span = t.tracer.Start(req.Context(), callSpanName(req, call), clientSpan[0], trace.WithAttributes(requestAttributes(call, req.URL)...))
	}
	t.silent.Store(!span.SpanContext().IsValid())
	return ctx, span
}

func (t *callTracer) RoundTrip(req *http.Request) (*http.Response, error) {
	start := time.Now()
	req, call, err := wire.Inspect(req)
	if err != nil {
		return nil, err
	}
	ctx, span := t.start(req, call)
	measured := call.Operation != "" && t.metrics.measuresCalls(ctx)
	if span.SpanContext().IsValid() {
		req = req.WithContext(ctx)
	}
	resp, err := t.next.RoundTrip(req)
	if !span.IsRecording() && !measured {
		span.End()
		return resp, err
	}

	streamed := call.Stream || resp != nil && wire.IsStream(resp)
	whenDone(ctx, resp, err, func(end wire.End, failure string) {
		if call.Operation == "" {
			endHTTPSpan(span, failure)
			return
		}
		firstChunk := time.Duration(-1) // none
		if streamed && !end.FirstByte.IsZero() {
			firstChunk = end.FirstByte.Sub(start)
			span.SetAttributes(keyFirstChunk.Float64(firstChunk.Seconds()))
		}
		span.SetAttributes(resultAttributes(end.Result)...)
		if measured {
			t.metrics.recordCall(ctx, call, req.URL, end, failure, time.Since(start), firstChunk)
		}
		endSpan(span, failure)
	})
	return resp, err
}

func callSpanName(req *http.Request, call *wire.Request) string {
	switch {
	case call.Operation == "":
		return methodOf(req) + " " + call.Name
	case call.Model == "":
		return call.Operation
	}
	return call.Operation + " " + call.Model
}

// attemptTracer is the layer that records one exchange on the wire.
type attemptTracer struct {
	*config
	next http.RoundTripper
}

func attemptTraceLayer(next http.RoundTripper, c *config) http.RoundTripper {
	return &attemptTracer{c, next}
}

func (t *attemptTracer) RoundTrip(req *http.Request) (*http.Response, error) {
	if untraced := t.tracesCalls && !trace.SpanContextFromContext(req.Context()).IsValid(); untraced || req.URL == nil {
		return t.next.RoundTrip(req)
	}
	ctx, span := t.tracer.Start(req.Context(), methodOf(req), clientSpan...)
	if span.IsRecording() {
		span.SetAttributes(attemptAttributes(req, historyOf(ctx).resends)...)
	}
	resp, err := t.next.RoundTrip(propagate(ctx, req))
	if !span.IsRecording() {
		span.End()
		return resp, err
	}
	if resp != nil {
		span.SetAttributes(responseAttributes(resp)...)
	}
	whenDone(ctx, resp, err, func(_ wire.End, failure string) { endHTTPSpan(span, failure) })
	return resp, err
}

// propagate returns a copy of req that carries ctx's trace, or req if there is none.
func propagate(ctx context.Context, req *http.Request) *http.Request {
	if !trace.SpanContextFromContext(ctx).IsValid() {
		return req
	}
	propagator := otel.GetTextMapPropagator()
	if len(propagator.Fields()) == 0 { // none is installed
		propagator = propagation.TraceContext{}
	}
	req = req.WithContext(ctx)
	if req.Header = req.Header.Clone(); req.Header == nil {
		req.Header = http.Header{}
	}
	propagator.Inject(ctx, propagation.HeaderCarrier(req.Header))
	return req
}

func responseAttributes(resp *http.Response) []attribute.KeyValue {
	attrs := []attribute.KeyValue{statusAttribute(resp)}
	for _, name := range [...]string{"Mistral-Correlation-Id", "X-Kong-Request-Id"} {
		if id := resp.Header.Get(name); id != "" {
			attrs = append(attrs, keyCorrelationID.String(wire.CleanName(id)))
			break
		}
	}
	for _, r := range readHeaders(resp.Header, wire.Route{}).readings {
		name := remainingPrefix + strings.ReplaceAll(r.Resource+"."+ledger.WindowName(r.Window), "-", "_")
		attrs = append(attrs, attribute.Int64(name, r.Remaining))
	}
	return attrs
}

// whenDone calls done once: at the end of a successful response's body, and
// otherwise now, since SDKs leave error bodies unclosed.
func whenDone(ctx context.Context, resp *http.Response, err error, done func(end wire.End, failure string)) {
	if err != nil || resp == nil || resp.StatusCode >= http.StatusMultipleChoices {
		done(wire.End{}, errorType(resp, plainCause(ctx, err)))
		return
	}
	body := wire.Watch(ctx, resp)
	body.WantDetails()
	body.OnEnd(func(end wire.End) {
		failure := errorType(nil, plainCause(ctx, end.Err))
		if end.Failed {
			failure = "stream_error"
		}
		done(end, failure)
	})
}

// plainCause turns the cause that a caller gave for ending ctx, which net/http
// returns as it is, back into a cancel or a timeout.
func plainCause(ctx context.Context, err error) error {
	if err != nil && errors.Is(err, context.Cause(ctx)) {
		return ctx.Err()
	}
	return err
}

func endSpan(span trace.Span, failure string) {
	if failure != "" {
		span.SetAttributes(keyErrorType.String(failure))
		span.SetStatus(codes.Error, failure)
	}
	span.End()
}

// endHTTPSpan takes a caller's cancel for no error, as HTTP's conventions do.
func endHTTPSpan(span trace.Span, failure string) {
	if failure == canceled {
		failure = ""
	}
	endSpan(span, failure)
}

// traceQueue records a wait that is over: only then is it known to have been one.
func (c *config) traceQueue(ctx context.Context, waited time.Duration, limit string, err error) {
	_, span := c.tracer.Start(ctx, "queue "+limit, trace.WithTimestamp(time.Now().Add(-waited)), trace.WithAttributes(keyReason.String(limit)))
	if errors.Is(err, quota.ErrLookAgain) {
		err = nil
	}
	endSpan(span, errorType(nil, err))
}

func (c *config) traceBackoff(ctx context.Context, cause string) (end func()) {
	_, span := c.tracer.Start(ctx, "backoff "+cause, trace.WithAttributes(keyReason.String(cause)))
	return func() { span.End() }
}

// traceFallback marks the moment at which an attempt goes to another model.
func (c *config) traceFallback(ctx context.Context, to, reason string) {
	_, span := c.tracer.Start(ctx, "fallback "+to, trace.WithAttributes(keyFallback.String(to), keyReason.String(reason)))
	span.End()
}
