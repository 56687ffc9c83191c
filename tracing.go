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
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/telemetry"
	"github.com/mistralrate/mistralrate/internal/wire"
)

var clientSpan = []trace.SpanStartOption{trace.WithSpanKind(trace.SpanKindClient)}

// An observer is where a layer's spans, metrics and log lines go.
type observer struct {
	tracer    trace.Tracer
	telemetry *telemetry.Recorder
}

// callTracer is the layer that records a call, from before its first wait to the end of its body.
type callTracer struct {
	observer
	next   http.RoundTripper
	silent atomic.Bool // the last span showed that no tracer is installed
}

// start spares a program that has no tracer the cost of describing its calls.
func (t *callTracer) start(req *http.Request, call *wire.Request) (context.Context, trace.Span) {
	if !t.silent.Load() { // Samplers see only what is given at the start.
		return t.tracer.Start(req.Context(), callSpanName(req, call), clientSpan[0], trace.WithAttributes(callAttributes(req, call)...))
	}
	ctx, span := t.tracer.Start(req.Context(), call.Operation, clientSpan...)
	if span.IsRecording() {
		span.SetName(callSpanName(req, call))
		span.SetAttributes(callAttributes(req, call)...)
	}
	return ctx, span
}

func (t *callTracer) RoundTrip(req *http.Request) (*http.Response, error) {
	began := time.Now()
	req, call, err := wire.Inspect(req)
	if err != nil {
		return nil, err
	}
	ctx, span := t.start(req, call)
	traced := span.SpanContext().IsValid()
	t.silent.Store(!traced)
	if traced {
		req = req.WithContext(ctx)
	}
	measured := call.Operation != "" && t.telemetry.MeasuresCalls(ctx)
	resp, err := t.next.RoundTrip(req)
	if !span.IsRecording() && !measured {
		span.End()
		return resp, err
	}

	e := &telemetry.Exchange{Call: call, URL: req.URL, Began: began}
	whenDone(ctx, e, resp, err, func() {
		if call.Operation == "" {
			endSpan(span, httpErrorType(e.ErrorType))
			return
		}
		if measured {
			t.telemetry.RecordCall(ctx, e)
		}
		span.SetAttributes(telemetry.ResultAttributes(e)...)
		endSpan(span, e.ErrorType)
	})
	return resp, err
}

func callAttributes(req *http.Request, call *wire.Request) []attribute.KeyValue {
	ctx := req.Context()
	return telemetry.RequestAttributes(call, req.URL, tenantOf(ctx), laneOf(ctx))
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
	observer
	next        http.RoundTripper
	tracesCalls bool // the stack has the layer that traces calls
}

// start begins no span under a call that has been found to have no trace.
func (t *attemptTracer) start(req *http.Request) (context.Context, trace.Span) {
	ctx := req.Context()
	if t.tracesCalls && !trace.SpanContextFromContext(ctx).IsValid() {
		return ctx, noSpan
	}
	return t.tracer.Start(ctx, telemetry.MethodOf(req), clientSpan...)
}

var noSpan trace.Span = noop.Span{}

func (t *attemptTracer) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.URL == nil {
		return t.next.RoundTrip(req)
	}
	ctx, span := t.start(req)
	measured := t.telemetry.MeasuresAttempts(ctx)
	if !span.IsRecording() && !measured {
		defer span.End()
		return t.next.RoundTrip(propagate(ctx, req))
	}
	req, call, err := wire.Inspect(req)
	if err != nil {
		endSpan(span, errorType(ctx, nil, err))
		return nil, err
	}
	if span.IsRecording() {
		p, _ := progressOf(ctx, call)
		span.SetAttributes(telemetry.AttemptAttributes(req, p.attempts)...)
	}

	e := &telemetry.Exchange{Call: call, URL: req.URL, Began: time.Now()}
	method := telemetry.MethodOf(req)
	resp, err := t.next.RoundTrip(propagate(ctx, req))
	status := 0
	if resp != nil {
		status = resp.StatusCode
	}
	if resp != nil && span.IsRecording() {
		span.SetAttributes(telemetry.ResponseAttributes(resp, readHeaders(resp.Header, wire.Route{}).readings)...)
	}
	whenDone(ctx, e, resp, err, func() {
		e.ErrorType = httpErrorType(e.ErrorType)
		if measured {
			t.telemetry.RecordAttempt(ctx, e, method, status)
		}
		endSpan(span, e.ErrorType)
	})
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
	req.Header = req.Header.Clone()
	if req.Header == nil {
		req.Header = http.Header{}
	}
	propagator.Inject(ctx, propagation.HeaderCarrier(req.Header))
	return req
}

// whenDone notes in e how it has ended, and then calls done. That is at the end of
// a successful response's body, and otherwise now, since SDKs leave other bodies unclosed.
func whenDone(ctx context.Context, e *telemetry.Exchange, resp *http.Response, err error, done func()) {
	if err != nil || resp == nil {
		e.ErrorType = errorType(ctx, nil, err)
		done()
		return
	}
	body := wire.Watch(ctx, e.Call, resp)
	if body.Failure() != nil || resp.StatusCode >= http.StatusMultipleChoices {
		e.ErrorType = errorType(ctx, body.Failure(), nil)
		done()
		return
	}
	e.Streamed = e.Call.Stream || wire.IsStream(resp)
	body.OnEnd(func(result wire.Result) {
		e.Result = result
		e.ErrorType = errorType(ctx, nil, result.Err)
		done()
	})
}

// canceled is the error type of a call whose caller has left.
const canceled = "canceled"

// errorType names a failed answer or an error without its text, which may quote
// a URL or a prompt. It is empty if there is neither.
func errorType(ctx context.Context, failure *wire.Failure, err error) string {
	if err == nil && failure == nil {
		return ""
	}
	if err == nil && failure.Err == nil {
		return strconv.Itoa(failure.Status)
	}
	if err == nil {
		err = failure.Err
	}
	if errors.Is(err, context.Cause(ctx)) && !errors.Is(err, ctx.Err()) {
		err = ctx.Err() // net/http returns the cause that the caller gave, in place of a cancel or a timeout.
	}
	if refusal, refused := errors.AsType[*RefusedError](err); refused {
		return string(refusal.Reason)
	}
	switch {
	case errors.Is(err, wire.ErrInAnswer):
		return "stream_error"
	case errors.Is(err, wire.ErrUnfinished):
		return "unfinished"
	case errors.Is(err, ErrStalled):
		return causeStall
	case errors.Is(err, context.Canceled):
		return canceled
	case errors.Is(err, context.DeadlineExceeded):
		return "timeout"
	case errors.Is(err, wire.ErrBroken), failure != nil && failure.Err != nil:
		return "broken_answer"
	}
	return telemetry.TypeOf(withoutCarrier(err))
}

// httpErrorType takes a caller's cancel for no error, as HTTP's conventions do.
func httpErrorType(errorType string) string {
	if errorType == canceled {
		return ""
	}
	return errorType
}

func endSpan(span trace.Span, errorType string) {
	if errorType != "" {
		span.SetAttributes(telemetry.KeyErrorType.String(errorType))
		span.SetStatus(codes.Error, errorType)
	}
	span.End()
}

// traceQueue records a wait that is over: only then is it known to have been one.
func (ob observer) traceQueue(ctx context.Context, wait quota.Wait, err error) {
	began := time.Now().Add(-wait.Took)
	_, span := ob.tracer.Start(ctx, "queue "+wait.Limit, trace.WithTimestamp(began), trace.WithAttributes(telemetry.KeyReason.String(wait.Limit)))
	endSpan(span, errorType(ctx, nil, err))
}

func (ob observer) traceBackoff(ctx context.Context, cause string) (end func()) {
	_, span := ob.tracer.Start(ctx, "backoff "+cause, trace.WithAttributes(telemetry.KeyReason.String(cause)))
	return func() { span.End() }
}

// traceFallback marks the moment at which an attempt goes to another model.
func (ob observer) traceFallback(ctx context.Context, to, reason string) {
	_, span := ob.tracer.Start(ctx, "fallback "+to, trace.WithAttributes(telemetry.KeyFallback.String(to), telemetry.KeyReason.String(reason)))
	span.End()
}
