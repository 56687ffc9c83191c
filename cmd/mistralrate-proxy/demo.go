package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

const (
	demoUpstream = "http://fake-api.invalid" // never dialled: the fake API is in memory
	demoLength   = 15 * time.Minute
)

// demoCallers are a batch job that wants more than its quota, and the lighter users beside it.
var demoCallers = []struct {
	tenant, model string
	workers       int
	rest          time.Duration // the most between two calls of a worker
}{
	{"nightly-batch", "mistral-large-latest", 40, 5 * time.Second},
	{"support-chat", "mistral-large-latest", 2, 10 * time.Second},
	{"support-chat", "mistral-small-latest", 2, 5 * time.Second},
	{"search", "mistral-small-latest", 1, 5 * time.Second},
}

// newDemoAPI returns a fake API that takes a second or two, and is now and then over capacity.
func newDemoAPI() *mistraltest.Server {
	return mistraltest.NewServer(mistraltest.Config{
		Limits: mistraltest.PerMinute(120, 60_000),
		Reply: func(c mistraltest.Call) mistraltest.Reply {
			if c.Number%40 == 0 {
				return mistraltest.Reply{Fault: mistraltest.OverCapacity()}
			}
			reply := mistraltest.DefaultReply(c)
			reply.Duration = 500*time.Millisecond + rand.N(1500*time.Millisecond)
			return reply
		},
	})
}

// sendDemoTraffic calls the proxy at url for demoLength, or until ctx ends.
func sendDemoTraffic(ctx context.Context, transport http.RoundTripper, url string, logger *slog.Logger) {
	logger.Info("this is a demo with a fake API; open the page in a browser", "page", url+"/stats")
	ctx, cancel := context.WithTimeout(ctx, demoLength)
	defer cancel()
	var workers sync.WaitGroup
	for _, caller := range demoCallers {
		for range caller.workers {
			workers.Go(func() {
				for {
					select {
					case <-time.After(rand.N(caller.rest)):
						sendDemoChat(ctx, transport, url, caller.tenant, caller.model)
					case <-ctx.Done():
						return
					}
				}
			})
		}
	}
	workers.Wait()
	logger.Info("the demo's own traffic has ended")
}

// sendDemoChat ignores failures, which the proxy logs and shows.
func sendDemoChat(ctx context.Context, transport http.RoundTripper, url, tenant, model string) {
	body := fmt.Sprintf(`{"model":%q,"messages":[{"role":"user","content":%q}]}`, model, strings.Repeat("Bonjour. ", 100+rand.N(300)))
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url+"/v1/chat/completions", strings.NewReader(body))
	if err != nil {
		return
	}
	req.Header = http.Header{"Authorization": {"Bearer demo"}, "Content-Type": {"application/json"}, tenantHeader: {tenant}}
	if resp, err := transport.RoundTrip(req); err == nil {
		_, _ = io.Copy(io.Discard, resp.Body)
		_ = resp.Body.Close()
	}
}
