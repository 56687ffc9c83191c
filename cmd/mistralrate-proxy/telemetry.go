package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
)

const (
	overGRPC = "grpc"
	overHTTP = "http/protobuf"
)

// protocolFor is how the environment says to export "TRACES" or "METRICS", or
// is empty for not at all. Nothing is exported unless a variable asks for it.
func protocolFor(signal string) (string, error) {
	setting := func(name string) string {
		return cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_"+signal+"_"+name), os.Getenv("OTEL_EXPORTER_OTLP_"+name))
	}
	exporter, protocol := os.Getenv("OTEL_"+signal+"_EXPORTER"), cmp.Or(setting("PROTOCOL"), overHTTP)
	switch {
	case strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true"), exporter == "none", exporter == "" && setting("ENDPOINT") == "":
		return "", nil
	case exporter != "" && exporter != "otlp":
		return "", fmt.Errorf("OTEL_%s_EXPORTER is %q, and only otlp and none are supported", signal, exporter)
	case protocol != overGRPC && protocol != overHTTP:
		return "", fmt.Errorf("the OTLP protocol is %q, and only %s and %s are supported", protocol, overGRPC, overHTTP)
	}
	return protocol, nil
}

// startTelemetry installs the global providers, and returns a function that sends what they still hold.
func startTelemetry(ctx context.Context) (flush func(*slog.Logger), _ error) {
	otel.SetTextMapPropagator(propagation.NewCompositeTextMapPropagator(propagation.TraceContext{}, propagation.Baggage{}))
	service, err := resource.New(ctx,
		resource.WithAttributes(attribute.String("service.name", "mistralrate-proxy")), resource.WithTelemetrySDK(), resource.WithFromEnv())
	if err != nil {
		return nil, err
	}
	stopTraces, errTraces := startTraces(ctx, service)
	stopMetrics, errMetrics := startMetrics(ctx, service)
	return func(logger *slog.Logger) {
		ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
		defer cancel()
		if err := errors.Join(stopTraces(ctx), stopMetrics(ctx)); err != nil {
			logger.Warn("the last telemetry was not sent", "error", err)
		}
	}, errors.Join(errTraces, errMetrics)
}

func nothingToStop(context.Context) error { return nil }

func startTraces(ctx context.Context, service *resource.Resource) (stop func(context.Context) error, _ error) {
	var exporter sdktrace.SpanExporter
	protocol, err := protocolFor("TRACES")
	switch protocol {
	case overGRPC:
		exporter, err = otlptracegrpc.New(ctx)
	case overHTTP:
		exporter, err = otlptracehttp.New(ctx)
	}
	if protocol == "" || err != nil {
		return nothingToStop, err
	}
	provider := sdktrace.NewTracerProvider(sdktrace.WithBatcher(exporter), sdktrace.WithResource(service))
	otel.SetTracerProvider(provider)
	return provider.Shutdown, nil
}

func startMetrics(ctx context.Context, service *resource.Resource) (stop func(context.Context) error, _ error) {
	var exporter sdkmetric.Exporter
	protocol, err := protocolFor("METRICS")
	switch protocol {
	case overGRPC:
		exporter, err = otlpmetricgrpc.New(ctx)
	case overHTTP:
		exporter, err = otlpmetrichttp.New(ctx)
	}
	if protocol == "" || err != nil {
		return nothingToStop, err
	}
	provider := sdkmetric.NewMeterProvider(sdkmetric.WithReader(sdkmetric.NewPeriodicReader(exporter)), sdkmetric.WithResource(service))
	otel.SetMeterProvider(provider)
	return provider.Shutdown, nil
}
