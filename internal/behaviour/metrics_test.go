package behaviour_test

import (
	"fmt"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/mistralrate/mistralrate"
)

// metering returns a function that collects every series as its name, then the
// values of its telling attributes. A histogram gives its sum.
func metering(t *testing.T) (mistralrate.Option, func() map[string]float64) {
	t.Helper()
	reader := sdkmetric.NewManualReader()
	return mistralrate.WithMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))), func() map[string]float64 {
		var data metricdata.ResourceMetrics
		require.NoError(t, reader.Collect(t.Context(), &data))
		series := map[string]float64{}
		for _, m := range data.ScopeMetrics[0].Metrics {
			add := func(attrs attribute.Set, value float64) {
				name := m.Name
				for _, key := range []attribute.Key{"gen_ai.request.model", "gen_ai.token.type", "mistralrate.cause", "mistralrate.reason", "mistralrate.source", "error.type"} {
					if v, ok := attrs.Value(key); ok {
						name += " " + v.AsString()
					}
				}
				series[name] += value
			}
			switch d := m.Data.(type) {
			case metricdata.Sum[int64]:
				addPoints(d.DataPoints, add)
			case metricdata.Sum[float64]:
				addPoints(d.DataPoints, add)
			case metricdata.Gauge[int64]:
				addPoints(d.DataPoints, add)
			case metricdata.Gauge[float64]:
				addPoints(d.DataPoints, add)
			case metricdata.Histogram[int64]:
				addSums(d.DataPoints, add)
			case metricdata.Histogram[float64]:
				addSums(d.DataPoints, add)
			}
		}
		return series
	}
}

func addPoints[N int64 | float64](points []metricdata.DataPoint[N], add func(attribute.Set, float64)) {
	for _, p := range points {
		add(p.Attributes, float64(p.Value))
	}
}

func addSums[N int64 | float64](points []metricdata.HistogramDataPoint[N], add func(attribute.Set, float64)) {
	for _, p := range points {
		add(p.Attributes, float64(p.Sum))
	}
}

func TestMetrics(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider, collect := metering(t)
		served := costing(40)
		served.headers = pair("req-minute", 60, 50) + "content-type: text/event-stream"
		transport := limited(script(step{status: 429, headers: "retry-after: 2"}, served), mistralrate.Limits{RequestsPerSecond: 0.2}, provider)
		burst(t, transport, 1)
		_ = refusal(t, do(transport, chat(within(t, 1), "m")).err, mistralrate.ReasonDeadline)
		calls := enqueue(transport, repeat(t.Context(), 0, 3))

		assert.InDeltaMapValues(t, map[string]float64{
			"gen_ai.client.token.usage m input": 1, "gen_ai.client.token.usage m output": 39,
			"gen_ai.client.operation.duration m": 5, "gen_ai.client.operation.duration m deadline": 0,
			"gen_ai.client.operation.time_to_first_chunk m": 5,
			"http.client.request.duration m":                0, "http.client.request.duration m 429": 0,
			"mistralrate.queue.wait m": 3, "mistralrate.queue.depth m": 3, "mistralrate.in_flight m": 0,
			"mistralrate.retries m quota": 1, "mistralrate.rate_limited m quota": 1, "mistralrate.refusals m deadline": 1,
			"mistralrate.quota.limit m learnt": 60, "mistralrate.quota.remaining m learnt": 50,
			"mistralrate.quota.limit m configured": 0.2, "mistralrate.quota.remaining m configured": 0,
		}, collect(), 1e-6)
		calls.Wait()
	})
}

func TestMetricsHaveBoundedCardinality(t *testing.T) {
	provider, collect := metering(t)
	transport := mistralrate.NewTransport(script(costing(2)), provider)
	call := func(from, to int) int {
		for i := from; i < to; i++ {
			succeed(t, transport, chat(t.Context(), fmt.Sprint("model-", i)))
		}
		return len(collect())
	}
	assert.Equal(t, call(0, 200), call(200, 1000))
	assert.InDelta(t, 900, collect()["gen_ai.client.token.usage other input"], 0)
}

func TestGenAIMetricsHaveABoundedPort(t *testing.T) {
	reader := sdkmetric.NewManualReader()
	transport := mistralrate.NewTrace(script(step{}), mistralrate.WithMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))))
	for port := 1; port <= 150; port++ {
		succeed(t, transport, post(t.Context(), fmt.Sprintf("%s:%d/v1/embeddings", host, port), `{"model":"m"}`))
	}
	var data metricdata.ResourceMetrics
	require.NoError(t, reader.Collect(t.Context(), &data))
	calls := map[int64]uint64{}
	for _, point := range data.ScopeMetrics[0].Metrics[0].Data.(metricdata.Histogram[float64]).DataPoints {
		port, _ := point.Attributes.Value("server.port")
		calls[port.AsInt64()] += point.Count
	}
	assert.Len(t, calls, 101)
	assert.Subset(t, calls, map[int64]uint64{100: 1, 0: 50})
}
