// Command jaeger sends a throttled, retried and streamed workload to a fake
// API, exports its traces over OTLP, and prints a link to the one with the most
// to show. Start Jaeger with compose.yaml, or let `make jaeger` do everything.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/internal/demo"
	"github.com/mistralrate/mistralrate/mistraltest"
)

const (
	limit   = 5 // requests in a window
	unlucky = "This call queues, meets two faults, and then streams."
)

func main() {
	otlp := flag.String("otlp", "127.0.0.1:4318", "Jaeger's address for OTLP over HTTP")
	query := flag.String("query", "127.0.0.1:16686", "Jaeger's address for its UI and API")
	flag.Parse()
	if err := run(context.Background(), *otlp, *query, os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, otlp, query string, out io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	exporter, err := otlptracehttp.New(ctx, otlptracehttp.WithEndpoint(otlp), otlptracehttp.WithInsecure())
	if err != nil {
		return err
	}
	provider := sdktrace.NewTracerProvider(
		sdktrace.WithBatcher(exporter, sdktrace.WithBatchTimeout(time.Minute)), // one batch, whose error ForceFlush returns
		sdktrace.WithResource(resource.NewSchemaless(attribute.String("service.name", "mistralrate-example"))))
	defer func() { _ = provider.Shutdown(ctx) }()

	server := httptest.NewServer(fakeAPI())
	defer server.Close()
	transport := mistralrate.NewTransport(nil, mistralrate.WithTracerProvider(provider))
	client := demo.Client{HTTP: &http.Client{Transport: transport}, URL: server.URL, Model: demo.Model, Stream: true}

	// Two windows' worth come first, so the last call finds the quota spent.
	errs := make([]error, 2*limit+1)
	var calls sync.WaitGroup
	for i := range 2 * limit {
		calls.Go(func() { _, errs[i] = client.Chat(ctx, "Hello") })
	}
	time.Sleep(300 * time.Millisecond)
	traced, span := provider.Tracer("example").Start(ctx, "answer a question")
	_, errs[2*limit] = client.Chat(traced, unlucky)
	span.End()
	calls.Wait()
	if err := errors.Join(errs...); err != nil {
		return err
	}

	if err := provider.ForceFlush(ctx); err != nil {
		return fmt.Errorf("is Jaeger running at %s? %w", otlp, err)
	}
	_, err = fmt.Fprintf(out, "In the UI: http://%s/trace/%s\nAs JSON:   http://%[1]s/api/traces/%[2]s\n", query, span.SpanContext().TraceID())
	return err
}

func fakeAPI() http.Handler {
	faults := []*mistraltest.Fault{mistraltest.Unavailable(), mistraltest.OverCapacity(), nil}
	var attempts atomic.Int32
	return mistraltest.NewServer(mistraltest.Config{
		Limits: []mistraltest.Limit{
			{Resource: mistraltest.Requests, Max: limit, Window: 3 * time.Second},
			{Resource: mistraltest.Tokens, Max: 100_000, Law: mistraltest.CalendarWeighted},
		},
		NetworkDelay: 15 * time.Millisecond,
		Reply: func(c mistraltest.Call) mistraltest.Reply {
			reply := mistraltest.DefaultReply(c)
			reply.Duration = 800 * time.Millisecond
			if c.Texts[0] == unlucky {
				reply.Fault = faults[min(int(attempts.Add(1)), len(faults))-1]
			}
			return reply
		},
	})
}
