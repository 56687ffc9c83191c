package behaviour_test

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
			"gen_ai.response.time_to_first_chunk": "6", "mistralrate.priority": "normal",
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

func TestACancelIsNoErrorOfAnHTTPSpan(t *testing.T) {
	for name, c := range map[string]struct {
		url    string
		takes  time.Duration
		cause  error
		errors []string // of the attempt's span and the call's
	}{
		"before the head": {chatURL, time.Hour, nil, []string{"", "canceled"}},
		"during the body": {chatURL, 0, nil, []string{"", "canceled"}},
		"with a cause":    {chatURL, time.Hour, errors.New("enough"), []string{"", "canceled"}},
		"of no model":     {host + "/v1/files", time.Hour, nil, []string{"", ""}},
	} {
		simulate(t, name, func(t *testing.T) {
			provider, spans := tracing(t)
			ctx, cancel := context.WithCancelCause(t.Context())
			base := roundTripFunc(func(req *http.Request) (*http.Response, error) {
				resp, err := script(step{takes: c.takes}).RoundTrip(req)
				if err != nil {
					err = context.Cause(ctx) // as net/http does
				}
				return resp, err
			})
			go mistralrate.NewTransport(base, provider).RoundTrip(post(ctx, c.url, chatBody("m", "hi"))) //nolint:errcheck // The caller walks away.
			time.Sleep(time.Second)
			cancel(c.cause)
			synctest.Wait()
			require.Len(t, spans.Ended(), 2)
			for i, span := range spans.Ended() {
				assert.Equal(t, c.errors[i], texts(span.Attributes())["error.type"])
				assert.Equal(t, c.errors[i] != "", span.Status().Code == codes.Error)
			}
		})
	}
}

func TestAnUnknownMethodIsOther(t *testing.T) {
	for _, method := range []string{"PURGE", "get"} {
		provider, spans := tracing(t)
		req := post(t.Context(), host+"/v1/files", "")
		req.Method = method
		succeed(t, mistralrate.NewTransport(script(step{}), provider), req)
		attempt := spans.Ended()[0]
		assert.Equal(t, []string{"HTTP", "HTTP /v1/files"}, []string{attempt.Name(), last(spans).Name()})
		assert.Subset(t, texts(attempt.Attributes()), map[string]string{"http.request.method": "_OTHER", "http.request.method_original": method})
	}
}

func TestSpansHaveTheChoiceCountAndSeed(t *testing.T) {
	provider, spans := tracing(t)
	transport := mistralrate.NewTransport(script(step{}), provider)
	succeed(t, transport, post(t.Context(), chatURL, `{"model":"m","n":3,"random_seed":0}`))
	assert.Subset(t, texts(last(spans).Attributes()), map[string]string{"gen_ai.request.choice.count": "3", "gen_ai.request.seed": "0"})
	succeed(t, transport, post(t.Context(), chatURL, `{"model":"m","n":1}`))
	assert.NotRegexp(t, "choice|seed", texts(last(spans).Attributes()))
}

func TestAConversationsErrorEventFailsItsSpan(t *testing.T) {
	const failure = "conversation.response.error"
	for data, want := range map[string]string{
		`{"type":"` + failure + `","message":"no","code":3000}`:       "stream_error",
		`{"type":"message.output.delta","content":"` + failure + `"}`: "",
	} {
		provider, spans := tracing(t)
		base := script(step{headers: "content-type: text/event-stream", body: event + "data: " + data + "\n\n" + conversationDone})
		succeed(t, mistralrate.NewTransport(base, provider), post(t.Context(), host+"/v1/conversations/c1", `{"inputs":"hi","stream":true}`))
		got := texts(last(spans).Attributes())
		assert.Equal(t, want, got["error.type"])
		assert.Equal(t, "c1", got["gen_ai.conversation.id"])
	}
}
