package bench

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"golang.org/x/time/rate"

	"github.com/mistralrate/mistralrate"
)

const completion = `{"id":"1","model":"m","usage":{"prompt_tokens":500,"total_tokens":520,"completion_tokens":20},"choices":[{"finish_reason":"stop","message":{"content":"Hello"}}]}`

// answering reads the request and answers at once, with limits too high to bind.
func answering(body string) http.RoundTripper {
	header := http.Header{"Date": {time.Now().UTC().Format(http.TimeFormat)}, "X-Ratelimit-Tokens-Query-Cost": {"520"}}
	for _, name := range []string{"limit-req", "remaining-req", "limit-tokens", "remaining-tokens"} {
		header.Set("x-ratelimit-"+name+"-minute", "1000000000000")
	}
	return roundTripFunc(func(req *http.Request) (*http.Response, error) {
		_, _ = io.Copy(io.Discard, req.Body)
		// The extra layer hides WriteTo, which a network body does not have.
		return &http.Response{StatusCode: http.StatusOK, Header: header, Body: io.NopCloser(io.LimitReader(strings.NewReader(body), 1<<40))}, req.Body.Close()
	})
}

// chatOf is a chat of about size bytes, in lines with quotes, that names its model last.
func chatOf(model string, size int) []byte {
	const line = `The wind blows down the \"valley\" for days on end, and clears the sky as it goes.\n`
	return fmt.Appendf(nil, `{"messages":[{"role":"user","content":"%s"}],"model":%q}`, strings.Repeat(line, size/len(line)), model)
}

func send(ctx context.Context, transport http.RoundTripper, body []byte) (*http.Response, error) {
	req, _ := http.NewRequestWithContext(ctx, http.MethodPost, "http://127.0.0.1/v1/chat/completions", bytes.NewReader(body))
	req.Header.Set("Authorization", "Bearer 0123456789abcdef0123456789abcdef")
	return transport.RoundTrip(req)
}

// opaque hides that a body is in memory, so that it has to be copied.
func opaque(next http.RoundTripper) http.RoundTripper {
	return roundTripFunc(func(req *http.Request) (*http.Response, error) {
		req.Body = struct{ io.ReadCloser }{req.Body}
		req.GetBody = nil
		return next.RoundTrip(req)
	})
}

func call(tb testing.TB, transport http.RoundTripper, body []byte) { //nolint:thelper // Helper would add to the time that is measured.
	resp, err := send(tb.Context(), transport, body)
	if err != nil {
		tb.Error(err)
		return
	}
	_, _ = io.Copy(io.Discard, resp.Body)
	_ = resp.Body.Close()
}

type stack struct {
	name      string
	transport http.RoundTripper
}

func stacks(base http.RoundTripper) []stack {
	tracer := sdktrace.NewTracerProvider() // records every span, and exports none
	peers := func(opts ...otelhttp.Option) http.RoundTripper {
		limiter := rate.NewLimiter(1e12, 1e6)
		return otelhttp.NewTransport(retrying(roundTripFunc(func(req *http.Request) (*http.Response, error) {
			if err := limiter.Wait(req.Context()); err != nil {
				return nil, err
			}
			return base.RoundTrip(req)
		})), opts...)
	}
	return []stack{
		{"bare", base},
		{"mistralrate", mistralrate.NewTransport(base)},
		{"peers", peers()},
		{"mistralrate-opaque", opaque(mistralrate.NewTransport(base))},
		{"peers-opaque", opaque(peers())},
		{"mistralrate-traced", mistralrate.NewTransport(base, mistralrate.WithTracerProvider(tracer))},
		{"peers-traced", peers(otelhttp.WithTracerProvider(tracer))},
	}
}

func BenchmarkCall(b *testing.B) {
	for _, size := range []int{2_000, 1_000_000} {
		body := chatOf("m", size)
		for _, s := range stacks(answering(completion)) {
			b.Run(fmt.Sprintf("%dkB/%s", size/1000, s.name), func(b *testing.B) {
				for b.Loop() {
					call(b, s.transport, body)
				}
			})
		}
	}
}

func BenchmarkStream(b *testing.B) {
	const event = `data: {"id":"1","object":"chat.completion.chunk","model":"m","choices":[{"index":0,"delta":{"content":"word"},"finish_reason":null}]}` + "\n\n"
	stream := strings.Repeat(event, 50_000)
	body := chatOf("m", 100)
	for _, s := range stacks(answering(stream)) {
		b.Run(s.name, func(b *testing.B) {
			b.SetBytes(int64(len(stream)))
			for b.Loop() {
				call(b, s.transport, body)
			}
		})
	}
}

func BenchmarkModels(b *testing.B) {
	for _, models := range []int{10, 1000} {
		b.Run(fmt.Sprint(models), func(b *testing.B) {
			transport := mistralrate.NewTransport(answering(completion))
			bodies := make([][]byte, models)
			for i := range bodies {
				bodies[i] = chatOf(fmt.Sprint("model-", i), 2000)
			}
			for i := 0; b.Loop(); i++ {
				call(b, transport, bodies[i%models])
			}
		})
	}
}

// BenchmarkQueue fills a queue behind one slot, and times it from empty to empty.
func BenchmarkQueue(b *testing.B) {
	for _, callers := range []int{1000, 10_000} {
		b.Run(fmt.Sprint(callers), func(b *testing.B) {
			transport := mistralrate.NewTransport(answering(completion), mistralrate.WithLimits(mistralrate.Limits{MaxConcurrent: 1}))
			body := chatOf("m", 2000)
			for b.Loop() {
				slot, err := send(b.Context(), transport, body)
				require.NoError(b, err)
				var calls sync.WaitGroup
				for range callers {
					calls.Go(func() { call(b, transport, body) })
				}
				for transport.Stats().Quotas[0].Queued < callers {
					time.Sleep(100 * time.Microsecond)
				}
				require.NoError(b, slot.Body.Close())
				calls.Wait()
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*callers), "ns/call")
		})
	}
}
