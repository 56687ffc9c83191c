package mistralrate_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/filestore"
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

// A batch job can start all of its calls at once, since the transport queues them.
func Example_batchJob() {
	ctx := context.Background()

	client := &http.Client{Transport: mistralrate.NewTransport(nil)}
	var calls sync.WaitGroup
	for range 1000 {
		calls.Go(func() {
			if err := ask(ctx, client); err != nil {
				log.Print(err)
			}
		})
	}
	calls.Wait()
}

// An interactive service would rather say that it is busy than keep a user waiting.
func Example_interactiveService() {
	client := &http.Client{
		Timeout:   time.Minute,
		Transport: mistralrate.NewTransport(nil, mistralrate.WithMaxWait(5*time.Second)),
	}
	http.HandleFunc("/ask", func(w http.ResponseWriter, r *http.Request) {
		if err := ask(r.Context(), client); err != nil {
			http.Error(w, "Please try again soon.", http.StatusServiceUnavailable)
		}
	})
}

// A service and a batch job share one transport, and the job takes what the service leaves.
func ExampleContextWithPriority() {
	ctx := context.Background()

	client := &http.Client{Transport: mistralrate.NewTransport(nil)}
	background := mistralrate.ContextWithPriority(ctx, mistralrate.PriorityLow)
	go func() { log.Print(ask(background, client)) }() // the batch job's calls
	log.Print(ask(ctx, client))                        // a user's call goes before them
}

// A command that runs for a moment keeps its limits and its month's spend in a file store.
func ExampleWithStore() {
	cache, err := os.UserCacheDir()
	if err != nil {
		log.Fatal(err)
	}
	store, err := filestore.New(filepath.Join(cache, "mytool"))
	if err != nil {
		log.Fatal(err)
	}
	transport := mistralrate.NewTransport(nil, mistralrate.WithStore(store), mistralrate.WithMonthlyBudget(5_000_000))
	err = ask(context.Background(), &http.Client{Transport: transport})
	log.Print(errors.Join(err, transport.Flush(context.Background())))
}

func ExampleContextWithTenant() {
	transport := mistralrate.NewTransport(mistraltest.NewServer(mistraltest.Config{}))
	ctx, client := context.Background(), &http.Client{Transport: transport}

	ctx = mistralrate.ContextWithTenant(ctx, "customer-17")
	if err := ask(ctx, client); err != nil {
		log.Fatal(err)
	}
	tenant := transport.Stats().Quotas[0].Tenants[0]
	fmt.Println(tenant.Name, tenant.Calls, tenant.Tokens)
	// Output: customer-17 1 12
}

func ExampleWithFallbacks() {
	base := mistraltest.NewServer(mistraltest.Config{Reply: func(call mistraltest.Call) mistraltest.Reply {
		if call.Model == "mistral-small-latest" {
			return mistraltest.Reply{Fault: mistraltest.OverCapacity()}
		}
		return mistraltest.DefaultReply(call)
	}})

	transport := mistralrate.NewTransport(base, mistralrate.WithFallbacks("mistral-small-latest", "ministral-8b-latest"))
	if err := ask(context.Background(), &http.Client{Transport: transport}); err != nil {
		log.Fatal(err)
	}
	for _, quota := range transport.Stats().Quotas {
		fmt.Println(quota.Model, quota.Tokens, "tokens")
	}
	// Output:
	// ministral-8b-latest 12 tokens
	// mistral-small-latest 0 tokens
}

func ExampleWithClassifier() {
	classifier := mistralrate.WithClassifier(func(resp *http.Response, body []byte) mistralrate.Class {
		switch {
		case resp.StatusCode == http.StatusBadGateway: // This gateway says so of inputs that it cannot take.
			return mistralrate.ClassRejected
		case resp.StatusCode == http.StatusNotFound && bytes.Contains(body, []byte("file")): // An upload is not ready yet.
			return mistralrate.ClassBusy
		}
		return mistralrate.ClassDefault
	})
	fmt.Println(mistralrate.NewTransport(nil, classifier).Err())
	// Output: <nil>
}

func ExampleRefusedError() {
	ctx := context.Background()
	client := &http.Client{Transport: mistralrate.NewTransport(mistraltest.NewServer(mistraltest.Config{}), mistralrate.WithMonthlyBudget(100))}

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
