package behaviour_test

import (
	"context"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/mistralrate/mistralrate"
)

func TestOCRPagesAreOnTheSpanInAMetricAndInStats(t *testing.T) {
	const answer = `{"pages":[{"index":0,"images":[{"id":"img-0.jpeg"}]}],"model":"ocr-2505","usage_info":{"pages_processed":3}}`
	tracer, spans := tracing(t)
	meter, collect := metering(t)
	transport := mistralrate.NewTransport(script(step{body: answer}), tracer, meter)
	for range 2 {
		succeed(t, transport, post(t.Context(), host+"/v1/ocr", `{"model":"o"}`))
	}
	attrs := texts(last(spans).Attributes())
	assert.Subset(t, attrs, map[string]string{"mistralrate.usage.ocr_pages": "3", "gen_ai.response.model": "ocr-2505"})
	assert.NotContains(t, attrs, "gen_ai.response.id", "an image's name is not the response's")
	assert.InDelta(t, 6, collect()["mistralrate.usage.ocr_pages o"], 0)
	assert.EqualValues(t, 6, onlyQuota(t, transport).OCRPages)
}

func TestSecondsOfAudioAreOnTheSpanInAMetricAndInStats(t *testing.T) {
	const usage = `"usage":{"prompt_audio_seconds":12.5,"prompt_tokens":4,"total_tokens":400,"completion_tokens":21}`
	tracer, spans := tracing(t)
	meter, collect := metering(t)
	transport := mistralrate.NewTransport(script(
		step{body: `{"text":"hi",` + usage + `}`},
		step{headers: asEvents, body: event + `data: {"type":"transcription.done",` + usage + "}\n\n"},
	), tracer, meter)
	for range 2 {
		succeed(t, transport, post(t.Context(), host+"/v1/audio/transcriptions", `{"model":"v"}`))
		assert.Equal(t, "12.5", texts(last(spans).Attributes())["mistralrate.usage.audio_seconds"])
	}
	assert.InDelta(t, 25, collect()["mistralrate.usage.audio v"], 0)
	assert.InDelta(t, 25, onlyQuota(t, transport).AudioSeconds, 0)
}

func TestASpanHasANewConversationsIDAndTheOutputType(t *testing.T) {
	for name, answer := range map[string]step{
		"whole": {body: `{"conversation_id":"c9","outputs":[{"id":"tool_1"},{"id":"msg_1","model":"large"}]}`},
		"streamed": {headers: asEvents, body: `data: {"type":"conversation.response.started","conversation_id":"c9"}` + "\n\n" +
			`data: {"type":"message.output.delta","id":"msg_1","model":"large"}` + "\n\n" + conversationDone},
	} {
		tracer, spans := tracing(t)
		const body = `{"model":"m","inputs":"hi","completion_args":{"response_format":{"type":"json_object"}}}`
		succeed(t, mistralrate.NewTransport(script(answer), tracer), post(t.Context(), host+"/v1/conversations", body))
		attrs := texts(last(spans).Attributes())
		assert.Subset(t, attrs, map[string]string{"gen_ai.conversation.id": "c9", "gen_ai.output.type": "json", "gen_ai.response.model": "large"}, name)
		assert.NotContains(t, attrs, "gen_ai.response.id", name)
	}
}

// collected returns the data of one metric.
func collected(t *testing.T, reader sdkmetric.Reader, name string) metricdata.Aggregation {
	t.Helper()
	var data metricdata.ResourceMetrics
	require.NoError(t, reader.Collect(t.Context(), &data))
	for _, m := range data.ScopeMetrics[0].Metrics {
		if m.Name == name {
			return m.Data
		}
	}
	return nil
}

func pointsOf(t *testing.T, reader sdkmetric.Reader, histogram string) []metricdata.HistogramDataPoint[float64] {
	t.Helper()
	return collected(t, reader, histogram).(metricdata.Histogram[float64]).DataPoints
}

func TestAnAttemptsDurationLeavesOutTheQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader := sdkmetric.NewManualReader()
		meter := mistralrate.WithMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)))
		base := script(step{status: http.StatusServiceUnavailable, takes: 3 * time.Second}, step{takes: time.Second})
		burst(t, limited(base, mistralrate.Limits{RequestsPerSecond: 1.0 / 60}, meter), 1)

		assert.InDelta(t, 61, pointsOf(t, reader, "gen_ai.client.operation.duration")[0].Sum, 0.01)
		seconds := map[string]float64{}
		for _, point := range pointsOf(t, reader, "http.client.request.duration") {
			attrs := texts(point.Attributes.ToSlice())
			assert.Subset(t, attrs, map[string]string{"http.request.method": "POST", "server.address": "127.0.0.1", "server.port": "80", "gen_ai.request.model": "m"})
			seconds[attrs["http.response.status_code"]+" "+attrs["error.type"]] = point.Sum
		}
		assert.Equal(t, map[string]float64{"503 503": 3, "200 ": 1}, seconds)
	})
}

func TestThePriorityIsOnTheSpanAndTheQueuesMetrics(t *testing.T) {
	for want, priority := range map[string]mistralrate.Priority{"low": mistralrate.PriorityLow, "normal": mistralrate.PriorityNormal, "high": mistralrate.PriorityHigh} {
		simulate(t, want, func(t *testing.T) {
			tracer, spans := tracing(t)
			reader := sdkmetric.NewManualReader()
			meter := mistralrate.WithMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)))
			transport := limited(script(step{}), oneASecond, tracer, meter)
			ctx, cancel := context.WithCancel(mistralrate.ContextWithPriority(t.Context(), priority))
			defer cancel()
			succeed(t, transport, chat(ctx, "m"))

			assert.Equal(t, want, texts(last(spans).Attributes())["mistralrate.priority"])
			waits := pointsOf(t, reader, "mistralrate.queue.wait")
			require.Len(t, waits, 1)
			assert.Equal(t, want, texts(waits[0].Attributes.ToSlice())["mistralrate.priority"])

			go do(transport, chat(ctx, "m"))
			synctest.Wait()
			depths := map[string]int64{}
			for _, point := range collected(t, reader, "mistralrate.queue.depth").(metricdata.Gauge[int64]).DataPoints {
				depths[texts(point.Attributes.ToSlice())["mistralrate.priority"]] = point.Value
			}
			wantDepths := map[string]int64{"low": 0, "normal": 0, "high": 0}
			wantDepths[want] = 1
			assert.Equal(t, wantDepths, depths)
		})
	}
}
