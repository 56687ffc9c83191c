package mistralrate_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// tracing records spans, and fails the test if one is left open.
func tracing(t *testing.T) (mistralrate.Option, *tracetest.SpanRecorder) {
	t.Helper()
	spans := tracetest.NewSpanRecorder()
	t.Cleanup(func() { assert.Len(t, spans.Ended(), len(spans.Started())) })
	return mistralrate.WithTracerProvider(sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans))), spans
}

func texts(attrs []attribute.KeyValue) map[string]string {
	out := map[string]string{}
	for _, a := range attrs {
		out[string(a.Key)] = a.Value.String()
	}
	return out
}

func lasted(span sdktrace.ReadOnlySpan) time.Duration { return span.EndTime().Sub(span.StartTime()) }

func last(spans *tracetest.SpanRecorder) sdktrace.ReadOnlySpan {
	return spans.Ended()[len(spans.Ended())-1]
}

func TestTheTraceOfAQueuedRetriedStream(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var parents []string
		server := mistraltest.NewServer(mistraltest.Config{Limits: mistraltest.PerMinute(60, 1000), Reply: func(c mistraltest.Call) mistraltest.Reply {
			if parents = append(parents, c.Header.Get("Traceparent")); c.Number == 1 {
				return mistraltest.Reply{Fault: mistraltest.Unavailable()}
			}
			return mistraltest.Reply{Text: "a b c", PromptTokens: 20, CachedTokens: 5, CompletionTokens: 3, Duration: 10 * time.Second}
		}})
		provider, spans := tracing(t)
		succeed(t, limited(server, mistralrate.Limits{RequestsPerSecond: 0.2}, provider), post(t.Context(), chatURL, `{"model":"m","stream":true,"max_tokens":9}`))

		ended := spans.Ended()
		require.Len(t, ended, 5)
		failed, backoff, queue, served, call := ended[0], ended[1], ended[2], ended[3], ended[4]
		assert.Equal(t, "chat m", call.Name())
		assert.Equal(t, trace.SpanKindClient, call.SpanKind())
		assert.Equal(t, codes.Unset, call.Status().Code)
		assert.Equal(t, 15*time.Second, lasted(call))
		assert.Equal(t, map[string]string{
			"gen_ai.provider.name": "mistral_ai", "gen_ai.operation.name": "chat", "server.address": "127.0.0.1", "server.port": "80",
			"gen_ai.request.model": "m", "gen_ai.request.stream": "true", "gen_ai.request.max_tokens": "9",
			"gen_ai.response.model": "m", "gen_ai.response.id": "fake-2", "gen_ai.response.finish_reasons": `["stop"]`,
			"gen_ai.usage.input_tokens": "20", "gen_ai.usage.output_tokens": "3", "gen_ai.usage.cache_read.input_tokens": "5",
			"gen_ai.response.time_to_first_chunk": "6",
		}, texts(call.Attributes()))

		for _, child := range ended[:4] {
			assert.Equal(t, call.SpanContext().SpanID(), child.Parent().SpanID())
		}
		assert.Equal(t, codes.Error, failed.Status().Code)
		assert.NotContains(t, texts(failed.Attributes()), "http.request.resend_count")
		assert.Equal(t, "backoff 503", backoff.Name())
		assert.Equal(t, "queue configured requests per second", queue.Name())
		assert.Equal(t, 5*time.Second, lasted(backoff)+lasted(queue))
		assert.Subset(t, texts(served.Attributes()), map[string]string{
			"http.response.status_code": "200", "http.request.resend_count": "1", "mistral.correlation_id": "fake-2",
			"mistralrate.remaining.requests.minute": "59", "mistralrate.remaining.tokens.minute": "1000",
		})
		assert.Contains(t, parents[0], failed.SpanContext().SpanID().String())
		assert.Contains(t, parents[1], served.SpanContext().SpanID().String())
	})
}

func TestAPlainCallHasNoWaitAndNoEstimatedUsage(t *testing.T) {
	provider, spans := tracing(t)
	succeed(t, mistralrate.NewTransport(script(step{body: "{}"}), provider), chat(t.Context(), "m"))
	assert.Len(t, spans.Ended(), 2)
	assert.NotContains(t, fmt.Sprint(texts(last(spans).Attributes())), "usage")
}

func TestFailedCallsNameTheirErrorAndNoSecret(t *testing.T) {
	for want, c := range map[string]struct {
		answer step
		opt    mistralrate.Option
	}{
		"401":                 {step{status: 401, body: "secret"}, mistralrate.Option{}},
		"stream_error":        {step{body: `data: {"object":"error","message":"secret"}`}, mistralrate.Option{}},
		"month_spent":         {step{}, mistralrate.WithMonthlyBudget(1)},
		"*errors.errorString": {step{err: errors.New("secret")}, mistralrate.Option{}},
	} {
		simulate(t, want, func(t *testing.T) {
			provider, spans := tracing(t)
			logger, log := logging()
			req := post(t.Context(), "http://user:secret@127.0.0.1/v1/chat/completions?key=secret", chatBody("m", "secret"))
			req.Header.Set("Authorization", "Bearer secret")
			transport := mistralrate.NewTransport(script(c.answer), provider, logger, c.opt)
			do(transport, req)

			assert.Equal(t, codes.Error, last(spans).Status().Code)
			assert.Equal(t, want, texts(last(spans).Attributes())["error.type"])
			said := fmt.Sprint(log, transport.Stats())
			for _, span := range spans.Ended() {
				said += fmt.Sprint(span.Name(), texts(span.Attributes()), span.Status(), span.Events())
			}
			assert.NotContains(t, said, "secret")
		})
	}
}

func TestNoSpanOutlivesItsContext(t *testing.T) {
	for name, answer := range map[string]step{"unread body": {body: "{}"}, "backoff": {status: 503}, "attempt": {takes: time.Hour}} {
		simulate(t, name, func(t *testing.T) {
			provider, spans := tracing(t)
			transport := limited(script(answer), oneASecond, provider)
			ctx, cancel := context.WithCancel(t.Context())
			for range 2 { // the second is queued
				go transport.RoundTrip(chat(ctx, "m")) //nolint:errcheck // The caller walks away.
			}
			time.Sleep(time.Millisecond)
			require.Less(t, len(spans.Ended()), len(spans.Started()))
			cancel()
			synctest.Wait()
		})
	}
}

func TestSpanNames(t *testing.T) {
	for want, c := range map[string]struct{ method, path, body string }{
		"embeddings e":       {http.MethodPost, "/v1/embeddings", `{"model":"e"}`},
		"text_completion c":  {http.MethodPost, "/v1/fim/completions", `{"model":"c"}`},
		"invoke_agent":       {http.MethodPost, "/v1/agents/completions", `{"agent_id":"ag_1"}`},
		"chat vertex":        {http.MethodPost, "/v1/projects/p/publishers/mistralai/models/vertex:streamRawPredict", `{}`},
		"chat azure":         {http.MethodPost, "/models/chat/completions", `{"model":"azure"}`},
		"POST /v1/batch":     {http.MethodPost, "/v1/batch/jobs", `{"model":"m"}`},
		"GET /v1/files":      {http.MethodGet, "/v1/files/4f1c", ""},
		"chat a\uFFFDb":      {http.MethodPost, "/v1/chat/completions", `{"model":"a\nb"}`},
		"moderation checker": {http.MethodPost, "/v1/chat/moderations", `{"model":"checker"}`},
	} {
		provider, spans := tracing(t)
		req, err := http.NewRequestWithContext(t.Context(), c.method, host+c.path, strings.NewReader(c.body))
		require.NoError(t, err)
		succeed(t, mistralrate.NewTransport(script(step{}), provider), req)
		assert.Equal(t, want, last(spans).Name())
	}
}
