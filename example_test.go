package mistralrate_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"strings"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// ask sends one chat. Real code would leave this to an SDK.
func ask(ctx context.Context, client *http.Client) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://127.0.0.1/v1/chat/completions",
		strings.NewReader(`{"model":"mistral-small-latest","messages":[{"role":"user","content":"Hello"}]}`))
	if err != nil {
		return err
	}
	resp, err := client.Do(req)
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return errors.Join(err, resp.Body.Close())
}

func Example() {
	// In production the base is nil, which means http.DefaultTransport.
	base := mistraltest.NewServer(mistraltest.Config{Limits: mistraltest.PerMinute(60, 100_000)})
	transport := mistralrate.NewTransport(base)

	if err := ask(context.Background(), &http.Client{Transport: transport}); err != nil {
		log.Fatal(err)
	}
	for _, limit := range transport.Stats().Quotas[0].Limits {
		fmt.Println(limit.Source, limit.Limit, limit.Resource, "a", limit.Window)
	}
	// Output:
	// learnt 60 requests a minute
	// learnt 100000 tokens a minute
}

func ExampleRefusedError() {
	client := &http.Client{Transport: mistralrate.NewTransport(mistraltest.NewServer(mistraltest.Config{}), mistralrate.WithMonthlyBudget(100))}
	ctx := mistralrate.ContextWithPriority(context.Background(), mistralrate.PriorityLow)

	var err error
	for err == nil {
		err = ask(ctx, client)
	}
	if refused, ok := errors.AsType[*mistralrate.RefusedError](err); ok {
		fmt.Println(refused.Model, refused.Reason)
	}
	// Output: mistral-small-latest month_spent
}

func ExampleTransport_Err() {
	transport := mistralrate.NewTransport(nil, mistralrate.WithLimits(mistralrate.Limits{MaxConcurrent: -1}))
	fmt.Println(transport.Err())
	// Output: mistralrate: WithLimits: MaxConcurrent -1 is negative
}

func ExampleNewThrottle() {
	// A stack of one's own: retries and throttling, and no tracing.
	throttle := mistralrate.NewThrottle(mistraltest.NewServer(mistraltest.Config{}), mistralrate.WithLimits(mistralrate.ProductionTier()))
	client := &http.Client{Transport: mistralrate.NewRetry(throttle, mistralrate.WithMaxRetries(2))}

	if err := ask(context.Background(), client); err != nil {
		log.Fatal(err)
	}
	fmt.Println(throttle.Stats().MonthTokens, "tokens")
	// Output: 12 tokens
}
