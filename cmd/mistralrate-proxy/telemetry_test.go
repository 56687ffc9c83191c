//go:build unix

package main

import (
	"encoding/hex"
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/mistraltest"
)

const (
	traceID     = "4bf92f3577b34da6a3ce929d0e0e4736"
	traceparent = "00-" + traceID + "-00f067aa0ba902b7-01"
)

// collect starts an OTLP collector, and returns its variable and what it gets, by path.
func collect(t *testing.T) (variable string, exported *sync.Map) {
	t.Helper()
	exported = &sync.Map{}
	collector := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		exported.Store(r.URL.Path, string(body))
		w.Header().Set("Content-Type", r.Header.Get("Content-Type"))
	}))
	collector.Config.Protocols = &http.Protocols{}
	collector.Config.Protocols.SetHTTP1(true)
	collector.Config.Protocols.SetUnencryptedHTTP2(true) // for gRPC
	collector.Start()
	t.Cleanup(collector.Close)
	return "OTEL_EXPORTER_OTLP_ENDPOINT=" + collector.URL, exported
}

// showingHeaders starts an upstream that shows each call's headers as it arrives.
func showingHeaders(t *testing.T, takes time.Duration) (url string, arrived chan http.Header) {
	t.Helper()
	arrived = make(chan http.Header, 1)
	return serve(t, mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
		arrived <- c.Header
		return mistraltest.Reply{Text: "finished", Duration: takes}
	}})), arrived
}

func TestOnSIGTERMCallsFinishAndTelemetryIsSentWhateverTheVariablesSay(t *testing.T) {
	t.Parallel()
	collector, exported := collect(t)
	upstream, arrived := showingHeaders(t, 500*time.Millisecond)
	proxy := startWith(t, []string{
		collector, "OTEL_RESOURCE_ATTRIBUTES=team=blue,", "OTEL_TRACES_EXPORTER=OTLP", "OTEL_METRICS_EXPORTER=console, otlp,prometheus",
		"OTEL_EXPORTER_OTLP_PROTOCOL=HTTP/Protobuf", "OTEL_EXPORTER_OTLP_METRICS_PROTOCOL=pigeon", "OTEL_TRACES_SAMPLER=whim", "OTEL_PROPAGATORS=semaphore",
		"OTEL_BSP_SCHEDULE_DELAY=soon", "OTEL_METRIC_EXPORT_INTERVAL=-1", "OTEL_EXPORTER_OTLP_TIMEOUT=long", "OTEL_EXPORTER_OTLP_HEADERS=a=b,",
		"OTEL_SDK_DISABLED=maybe", "MISTRALRATE_LOG_FORMAT=json", "MISTRALRATE_BUGDET=1",
	}, upstream)

	done := make(chan answer)
	go func() { done <- post(t.Context(), proxy.url, chatBody, "Traceparent", traceparent) }()
	assert.Contains(t, (<-arrived).Get("Traceparent"), traceID)
	proxy.terminate(t)
	assert.Contains(t, (<-done).body, "finished")

	rawID, err := hex.DecodeString(traceID)
	require.NoError(t, err)
	traces, _ := exported.Load("/v1/traces")
	metrics, _ := exported.Load("/v1/metrics")
	for _, want := range []string{string(rawID), "chat m", "blue"} {
		assert.Contains(t, traces, want)
	}
	assert.Contains(t, metrics, "gen_ai.client.token.usage")
	assert.Regexp(t, `(?s)MISTRALRATE_BUGDET.*semaphore.*console.*pigeon`, proxy.log.String())
	for line := range strings.Lines(proxy.log.String()) {
		assert.True(t, json.Valid([]byte(line)), line)
	}
}

func TestTheOtherProtocols(t *testing.T) {
	t.Parallel()
	const service = "/opentelemetry.proto.collector."
	for protocol, wants := range map[string]map[string]string{
		"HTTP/JSON": {"/v1/traces": `"chat m"`},
		"GRPC":      {service + "trace.v1.TraceService/Export": "chat m", service + "metrics.v1.MetricsService/Export": "gen_ai.client"},
		overJSON:    {"/v1/traces": `"chat m"`, "/v1/metrics": "gen_ai.client"},
	} {
		collector, exported := collect(t)
		proxy := startWith(t, []string{collector, "OTEL_EXPORTER_OTLP_PROTOCOL=" + protocol}, serve(t, unlimited()))
		post(t.Context(), proxy.url, chatBody)
		proxy.terminate(t)
		for path, want := range wants {
			got, _ := exported.Load(path)
			assert.Contains(t, got, want, path)
		}
	}
}

func TestPropagatorsAreObeyed(t *testing.T) {
	t.Parallel()
	for propagators, want := range map[string]string{"B3, jaeger": traceID, "none": ""} {
		collector, _ := collect(t)
		upstream, arrived := showingHeaders(t, 0)
		post(t.Context(), startWith(t, []string{collector, "OTEL_PROPAGATORS=" + propagators}, upstream).url, chatBody, "B3", traceID+"-00f067aa0ba902b7-1")
		header := <-arrived
		jaegerID, _, _ := strings.Cut(header.Get("Uber-Trace-Id"), ":")
		assert.Equal(t, want, jaegerID)
		assert.Empty(t, header.Get("Traceparent"), propagators)
	}
}

func TestEachPropagatorHasItsHeader(t *testing.T) {
	for name, header := range map[string]string{
		"": "baggage", "tracecontext": "traceparent", "b3multi": "x-b3-traceid", "xray": "X-Amzn-Trace-Id", "ottrace": "ot-tracer-traceid",
	} {
		t.Setenv("OTEL_PROPAGATORS", name)
		assert.Contains(t, newPropagator(slog.New(slog.DiscardHandler)).Fields(), header, name)
	}
}

func TestWhatIsExported(t *testing.T) {
	for want, environments := range map[string][]string{
		"": {
			"", "EXPORTER_OTLP_METRICS_ENDPOINT=x", "TRACES_EXPORTER=zipkin",
			"EXPORTER_OTLP_ENDPOINT=x TRACES_EXPORTER=None", "EXPORTER_OTLP_ENDPOINT=x SDK_DISABLED=TRUE",
		},
		overHTTP: {"EXPORTER_OTLP_TRACES_ENDPOINT=x", "TRACES_EXPORTER=console,OTLP", "EXPORTER_OTLP_ENDPOINT=x TRACES_EXPORTER=typo"},
		overGRPC: {"TRACES_EXPORTER=otlp EXPORTER_OTLP_PROTOCOL=GRPC", "TRACES_EXPORTER=otlp EXPORTER_OTLP_PROTOCOL=http/json EXPORTER_OTLP_TRACES_PROTOCOL=grpc"},
	} {
		for _, environment := range environments {
			t.Run(environment, func(t *testing.T) {
				for entry := range strings.FieldsSeq(environment) {
					name, value, _ := strings.Cut(entry, "=")
					t.Setenv("OTEL_"+name, value)
				}
				assert.Equal(t, want, protocolFor("TRACES", slog.New(slog.DiscardHandler)))
			})
		}
	}
}

func TestPrometheusNeedsNoVariable(t *testing.T) {
	t.Parallel()
	proxy := start(t, serve(t, unlimited()), "-monthly-budget", "1000", "-max-concurrent", "3")
	post(t.Context(), proxy.url, strings.Replace(chatBody, `"m"`, `"a\"b"`, 1))
	post(t.Context(), proxy.url, chatBody, priorityHeader, "urgent")
	got := get(t, proxy.url+"/metrics")
	require.Equal(t, http.StatusOK, got.status, got.body)
	for _, want := range []string{
		`mistralrate_queue_depth\{gen_ai_request_model="a\\"b".*\} 0`, `mistralrate_quota_limit\{.*"month".*\} 1000`, `mistralrate_quota_limit\{.*"concurrency".*\} 3`,
		`gen_ai_client_operation_duration_seconds_count\{.*\} 1`, `mistralrate_proxy_errors_total\{error_type="bad_priority".*\} 1`,
	} {
		assert.Regexp(t, "(?m)^"+want+"$", got.body)
	}
}
