package main

import (
	"cmp"
	"context"
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/go-logr/logr"
	"go.opentelemetry.io/contrib/propagators/autoprop"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/propagation"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
)

// Contrib's autoexport cannot stand in for this file: it fails on a list of
// exporters and on capitals, both of which the specification allows.

const (
	overGRPC = "grpc"
	overHTTP = "http/protobuf"
	overJSON = "http/json" // for spans: metrics still go as protobuf
)

// startTelemetry installs the global providers, and returns a function that
// sends what they still hold. A bad OTEL_* value is logged and ignored.
func startTelemetry(ctx context.Context, logger *slog.Logger) (flush func(), _ error) {
	warn := func(err error) {
		if err != nil {
			logger.Warn("telemetry", "error", err)
		}
	}
	otel.SetErrorHandler(otel.ErrorHandlerFunc(warn))
	otel.SetLogger(logr.FromSlogHandler(logger.Handler()).V(4)) // V(4) keeps only its errors, even at -log-level debug.
	otel.SetTextMapPropagator(newPropagator(logger))
	service, err := resource.New(ctx,
		resource.WithAttributes(
			attribute.String("service.name", "mistralrate-proxy"),
			attribute.String("service.version", version())),
		resource.WithTelemetrySDK(),
		resource.WithFromEnv())
	warn(err) // The attributes that could be read are there.

	scraped, err := prometheus.New()
	if err != nil {
		return nil, err
	}
	meterOptions := []sdkmetric.Option{sdkmetric.WithResource(service), sdkmetric.WithReader(scraped)}
	metrics, err := newMetricExporter(ctx, protocolFor("METRICS", logger))
	warn(err)
	if err == nil && metrics != nil {
		meterOptions = append(meterOptions, sdkmetric.WithReader(sdkmetric.NewPeriodicReader(metrics)))
	}
	meters := sdkmetric.NewMeterProvider(meterOptions...)
	otel.SetMeterProvider(meters)

	var tracers *sdktrace.TracerProvider
	spans, err := newSpanExporter(ctx, protocolFor("TRACES", logger))
	warn(err)
	if err == nil && spans != nil {
		tracers = sdktrace.NewTracerProvider(sdktrace.WithBatcher(spans), sdktrace.WithResource(service))
		otel.SetTracerProvider(tracers)
	}

	return func() {
		ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
		defer cancel()
		if tracers != nil {
			warn(tracers.Shutdown(ctx))
		}
		warn(meters.Shutdown(ctx))
	}, nil
}

// newMetricExporter returns nil if protocol is empty.
func newMetricExporter(ctx context.Context, protocol string) (sdkmetric.Exporter, error) {
	switch protocol {
	case overGRPC:
		return otlpmetricgrpc.New(ctx)
	case overHTTP, overJSON:
		return otlpmetrichttp.New(ctx)
	}
	return nil, nil
}

// newSpanExporter returns nil if protocol is empty.
func newSpanExporter(ctx context.Context, protocol string) (sdktrace.SpanExporter, error) {
	switch protocol {
	case overGRPC:
		return otlptracegrpc.New(ctx)
	case overHTTP:
		return otlptracehttp.New(ctx, otlptracehttp.WithEncoding(otlptracehttp.EncodingProtobuf))
	case overJSON:
		return otlptracehttp.New(ctx, otlptracehttp.WithEncoding(otlptracehttp.EncodingJSON))
	}
	return nil, nil
}

// choices reads a variable that lists some of known, in any case. It logs and drops the rest.
func choices(variable string, logger *slog.Logger, known ...string) []string {
	var chosen []string
	for _, name := range split(strings.ToLower(os.Getenv(variable)), ",") {
		if !slices.Contains(known, name) {
			logger.Warn("ignoring a value that is not supported", "name", variable, "value", name, "supported", known)
			continue
		}
		chosen = append(chosen, name)
	}
	return chosen
}

// protocolFor is how the environment says to export "TRACES" or "METRICS", or
// is empty for not at all. Nothing is exported unless a variable asks for it.
func protocolFor(signal string, logger *slog.Logger) string {
	const otlp = "OTEL_EXPORTER_OTLP_"
	exporters := choices("OTEL_"+signal+"_EXPORTER", logger, "otlp", "prometheus", "none")
	hasEndpoint := cmp.Or(os.Getenv(otlp+signal+"_ENDPOINT"), os.Getenv(otlp+"ENDPOINT")) != ""
	impliedByEndpoint := len(exporters) == 0 && hasEndpoint
	wanted := slices.Contains(exporters, "otlp") || impliedByEndpoint
	disabled := strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true")
	if !wanted || disabled {
		return ""
	}
	protocols := slices.Concat(
		choices(otlp+signal+"_PROTOCOL", logger, overGRPC, overHTTP, overJSON),
		choices(otlp+"PROTOCOL", logger, overGRPC, overHTTP, overJSON))
	if len(protocols) == 0 {
		return overHTTP
	}
	return protocols[0]
}

func newPropagator(logger *slog.Logger) propagation.TextMapPropagator {
	names := choices("OTEL_PROPAGATORS", logger, "tracecontext", "baggage", "b3", "b3multi", "jaeger", "xray", "ottrace", "none")
	if len(names) == 0 {
		names = []string{"tracecontext", "baggage"}
	}
	propagator, _ := autoprop.TextMapPropagator(names...) // It knows all these names.
	if len(propagator.Fields()) == 0 {
		return noPropagator{TextMapPropagator: propagator}
	}
	return propagator
}

// noPropagator claims a field, since the transport takes a propagator with none
// for one that was never set, and sends traceparent itself.
type noPropagator struct{ propagation.TextMapPropagator }

func (noPropagator) Fields() []string { return []string{"none"} }
