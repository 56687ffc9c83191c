// Package stack_test checks what Example_existingStack says, against the packages that it names.
package stack_test

import (
	"fmt"
	"io"
	"net/http"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-retryablehttp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"golang.org/x/oauth2"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// chat sends one call, and returns its status, or zero for an error.
func chat(t *testing.T, transport http.RoundTripper) int {
	t.Helper()
	body := strings.NewReader(`{"model":"m","messages":[{"role":"user","content":"Hello"}]}`)
	req, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://127.0.0.1/v1/chat/completions", body)
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return 0
	}
	defer func() { _ = resp.Body.Close() }()
	_, _ = io.Copy(io.Discard, resp.Body)
	return resp.StatusCode
}

// expiringTokens issues tokens that last a minute. Each is the time at which it expires.
type expiringTokens struct{}

func (expiringTokens) Token() (*oauth2.Token, error) {
	expiry := time.Now().Add(time.Minute)
	return &oauth2.Token{AccessToken: expiry.Format(time.RFC3339Nano), Expiry: expiry}, nil
}

func checkingTokens() *mistraltest.Server {
	return mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
		expiry, err := time.Parse(time.RFC3339Nano, strings.TrimPrefix(c.Header.Get("Authorization"), "Bearer "))
		if err != nil || time.Now().After(expiry) {
			return mistraltest.Reply{Fault: &mistraltest.Fault{Status: http.StatusUnauthorized}}
		}
		return mistraltest.DefaultReply(c)
	}})
}

func withTokens(base http.RoundTripper) http.RoundTripper {
	return &oauth2.Transport{Source: oauth2.ReuseTokenSource(nil, expiringTokens{}), Base: base}
}

// servedOf200 starts 200 calls at once.
func servedOf200(t *testing.T, transport http.RoundTripper) int {
	t.Helper()
	var served atomic.Int32
	var calls sync.WaitGroup
	for range 200 {
		calls.Go(func() {
			if chat(t, transport) == http.StatusOK {
				served.Add(1)
			}
		})
	}
	calls.Wait()
	return int(served.Load())
}

var oneASecond = mistralrate.WithLimits(mistralrate.Limits{RequestsPerSecond: 1})

func TestTokensInTheBaseOutlastTheQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(withTokens(checkingTokens()), oneASecond)
		assert.Equal(t, 200, servedOf200(t, transport))
		assert.Len(t, transport.Stats().Quotas, 1)
	})
}

func TestTokensAboveTheQueueExpireInIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(checkingTokens(), oneASecond)
		stack := withTokens(transport)
		assert.InDelta(t, 60, servedOf200(t, stack), 1, "only the first minute's calls")
		chat(t, stack)
		assert.Len(t, transport.Stats().Quotas, 2, "a new token has a quota of its own")
	})
}

func TestRetriesAboveMultiply(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		attempts := 0
		api := mistraltest.NewServer(mistraltest.Config{Reply: func(mistraltest.Call) mistraltest.Reply {
			attempts++
			return mistraltest.Reply{Fault: &mistraltest.Fault{Status: http.StatusBadGateway}}
		}})
		outer := retryablehttp.NewClient()
		outer.Logger = nil
		outer.RetryMax = 2
		outer.HTTPClient.Transport = mistralrate.NewTransport(api, mistralrate.WithMaxRetries(2))
		chat(t, outer.StandardClient().Transport)
		assert.Equal(t, 3*3, attempts)
	})
}

// A recorder holds the spans and metrics of both the transport and otelhttp.
type recorder struct {
	spans   *tracetest.SpanRecorder
	tracers *sdktrace.TracerProvider
	metrics *sdkmetric.ManualReader
	meters  *sdkmetric.MeterProvider
}

func newRecorder() recorder {
	spans := tracetest.NewSpanRecorder()
	metrics := sdkmetric.NewManualReader()
	return recorder{
		spans:   spans,
		tracers: sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans)),
		metrics: metrics,
		meters:  sdkmetric.NewMeterProvider(sdkmetric.WithReader(metrics)),
	}
}

func (r recorder) otelhttp(base http.RoundTripper) http.RoundTripper {
	return otelhttp.NewTransport(base, otelhttp.WithTracerProvider(r.tracers), otelhttp.WithMeterProvider(r.meters))
}

func (r recorder) mistralrate(base http.RoundTripper) http.RoundTripper {
	return mistralrate.NewTransport(base,
		mistralrate.WithTracerProvider(r.tracers),
		mistralrate.WithMeterProvider(r.meters),
		mistralrate.WithLimits(mistralrate.Limits{RequestsPerSecond: 0.1}))
}

// summary says what each scope has recorded of HTTP requests.
func (r recorder) summary(t *testing.T) []string {
	t.Helper()
	spans := map[string]int{}
	for _, span := range r.spans.Ended() {
		if strings.HasSuffix(span.Name(), http.MethodPost) {
			spans[span.InstrumentationScope().Name]++
		}
	}
	var collected metricdata.ResourceMetrics
	require.NoError(t, r.metrics.Collect(t.Context(), &collected))
	var lines []string
	for _, scope := range collected.ScopeMetrics {
		count, seconds := requestDurations(scope)
		name := scope.Scope.Name
		lines = append(lines, fmt.Sprintf("%s: %d spans, %d durations, %.0f s", path.Base(name), spans[name], count, seconds))
	}
	return lines
}

func requestDurations(scope metricdata.ScopeMetrics) (count uint64, seconds float64) {
	for _, metric := range scope.Metrics {
		if metric.Name != "http.client.request.duration" {
			continue
		}
		for _, point := range metric.Data.(metricdata.Histogram[float64]).DataPoints {
			count += point.Count
			seconds += point.Sum
		}
	}
	return count, seconds
}

// busyOnce answers at once, and the first time with a 429.
func busyOnce() *mistraltest.Server {
	return mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
		if c.Number == 1 {
			return mistraltest.Reply{Fault: mistraltest.OverCapacity()}
		}
		return mistraltest.DefaultReply(c)
	}})
}

func TestOtelhttpInTheBaseRecordsEachAttemptAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRecorder()
		require.Equal(t, http.StatusOK, chat(t, r.mistralrate(r.otelhttp(busyOnce()))))
		assert.ElementsMatch(t, []string{"mistralrate: 2 spans, 2 durations, 0 s", "otelhttp: 2 spans, 2 durations, 0 s"}, r.summary(t))
	})
}

func TestOtelhttpAboveTakesTheQueueForTheServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRecorder()
		require.Equal(t, http.StatusOK, chat(t, r.otelhttp(r.mistralrate(busyOnce()))))
		assert.ElementsMatch(t, []string{"mistralrate: 2 spans, 2 durations, 0 s", "otelhttp: 1 spans, 1 durations, 10 s"}, r.summary(t))
	})
}
