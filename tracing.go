package mistralrate

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/telemetry"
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
	attributes := func() []attribute.KeyValue {
		return telemetry.RequestAttributes(call, req.URL, tenantOf(req.Context()))
	}
	if t.silent.Load() {
		if ctx, span = t.tracer.Start(req.Context(), call.Operation, clientSpan...); span.IsRecording() {
			span.SetName(callSpanName(req, call))
			span.SetAttributes(attributes()...)
		}
	} else { // samplers see only what is given at the start
		ctx, span = t.tracer.Start(req.Context(), callSpanName(req, call), clientSpan[0], trace.WithAttributes(attributes()...))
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
	measured := call.Operation != "" && t.telemetry.MeasuresCalls(ctx)
	if span.SpanContext().IsValid() {
		req = req.WithContext(ctx)
	}
	resp, err := t.next.RoundTrip(req)
	if !span.IsRecording() && !measured {
		span.End()
		return resp, err
	}

	streamed := call.Stream || resp != nil && wire.IsStream(resp)
	whenDone(ctx, call, resp, err, func(end wire.End, failure string) {
		if call.Operation == "" {
			endHTTPSpan(span, failure)
			return
		}
		firstChunk := time.Duration(-1) // none
		if streamed && !end.FirstByte.IsZero() {
			firstChunk = end.FirstByte.Sub(start)
			span.SetAttributes(telemetry.KeyFirstChunk.Float64(firstChunk.Seconds()))
		}
		span.SetAttributes(telemetry.ResultAttributes(end.Result)...)
		if measured {
			t.telemetry.RecordCall(ctx, call, req.URL, end, failure, time.Since(start), firstChunk)
		}
		endSpan(span, failure)
	})
	return resp, err
}

func callSpanName(req *http.Request, call *wire.Request) string {
	switch {
	case call.Operation == "":
		return telemetry.MethodOf(req) + " " + call.Name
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
	ctx, span := t.tracer.Start(req.Context(), telemetry.MethodOf(req), clientSpan...)
	if !span.IsRecording() {
		defer span.End()
		return t.next.RoundTrip(propagate(ctx, req))
	}
	req, call, err := wire.Inspect(req)
	if err != nil {
		endSpan(span, errorType(ctx, nil, err))
		return nil, err
	}
	p, _ := progressOf(ctx, call)
	span.SetAttributes(telemetry.AttemptAttributes(req, p.attempts)...)
	resp, err := t.next.RoundTrip(propagate(ctx, req))
	if resp != nil {
		span.SetAttributes(telemetry.ResponseAttributes(resp, readHeaders(resp.Header, wire.Route{}).readings)...)
	}
	whenDone(ctx, call, resp, err, func(_ wire.End, failure string) { endHTTPSpan(span, failure) })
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

// whenDone calls done once: at the end of a successful response's body, and
// otherwise now, since SDKs leave error bodies unclosed.
func whenDone(ctx context.Context, call *wire.Request, resp *http.Response, err error, done func(end wire.End, failure string)) {
	if err != nil || resp == nil {
		done(wire.End{}, errorType(ctx, nil, err))
		return
	}
	if failure := wire.ReadAhead(ctx, call, resp); failure != nil || resp.StatusCode >= http.StatusMultipleChoices {
		done(wire.End{}, errorType(ctx, failure, nil))
		return
	}
	body := wire.Watch(ctx, resp)
	body.WantDetails()
	body.OnEnd(func(end wire.End) {
		failure := errorType(ctx, nil, end.Err)
		if end.Failed {
			failure = "stream_error"
		}
		done(end, failure)
	})
}

// canceled is the error type of a call whose caller has left.
const canceled = "canceled"

// errorType names a failed answer or an error without its text, which may quote
// a URL or a prompt. It is empty if there is neither.
func errorType(ctx context.Context, failure *wire.Failure, err error) string {
	if failure != nil && err == nil {
		if err = failure.Err; err == nil {
			return strconv.Itoa(failure.Status)
		}
	}
	if err != nil && errors.Is(err, context.Cause(ctx)) && !errors.Is(err, ctx.Err()) {
		err = ctx.Err() // net/http returns the cause that the caller gave, in place of a cancel or a timeout.
	}
	switch refusal, refused := errors.AsType[*RefusedError](err); {
	case err == nil:
		return ""
	case refused:
		return string(refusal.Reason)
	case errors.Is(err, ErrStalled):
		return causeStall
	case errors.Is(err, context.Canceled):
		return canceled
	case errors.Is(err, context.DeadlineExceeded):
		return "timeout"
	}
	return telemetry.TypeOf(receive(nil, err).err)
}

func endSpan(span trace.Span, failure string) {
	if failure != "" {
		span.SetAttributes(telemetry.KeyErrorType.String(failure))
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
func (c *config) traceQueue(ctx context.Context, wait quota.Wait, err error) {
	_, span := c.tracer.Start(ctx, "queue "+wait.Limit, trace.WithTimestamp(time.Now().Add(-wait.Took)), trace.WithAttributes(telemetry.KeyReason.String(wait.Limit)))
	if errors.Is(err, quota.ErrNoRoom) {
		err = nil
	}
	endSpan(span, errorType(ctx, nil, err))
}

func (c *config) traceBackoff(ctx context.Context, cause string) (end func()) {
	_, span := c.tracer.Start(ctx, "backoff "+cause, trace.WithAttributes(telemetry.KeyReason.String(cause)))
	return func() { span.End() }
}

// traceFallback marks the moment at which an attempt goes to another model.
func (c *config) traceFallback(ctx context.Context, to, reason string) {
	_, span := c.tracer.Start(ctx, "fallback "+to, trace.WithAttributes(telemetry.KeyFallback.String(to), telemetry.KeyReason.String(reason)))
	span.End()
}
