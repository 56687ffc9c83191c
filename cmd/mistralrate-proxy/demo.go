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

// A demoCaller is one tenant's use of one model.
type demoCaller struct {
	tenant  string
	model   string
	workers int
	maxRest time.Duration // between two calls of a worker
}

// demoCallers are a batch job that wants more than its quota, and the lighter users beside it.
var demoCallers = []demoCaller{
	{tenant: "nightly-batch", model: "mistral-large-latest", workers: 40, maxRest: 5 * time.Second},
	{tenant: "support-chat", model: "mistral-large-latest", workers: 2, maxRest: 10 * time.Second},
	{tenant: "support-chat", model: "mistral-small-latest", workers: 2, maxRest: 5 * time.Second},
	{tenant: "search", model: "mistral-small-latest", workers: 1, maxRest: 5 * time.Second},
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
			workers.Go(func() { caller.work(ctx, transport, url) })
		}
	}
	workers.Wait()
	logger.Info("the demo's own traffic has ended")
}

// work rests and chats by turns until ctx ends.
func (c demoCaller) work(ctx context.Context, transport http.RoundTripper, url string) {
	for {
		select {
		case <-time.After(rand.N(c.maxRest)):
			c.chat(ctx, transport, url)
		case <-ctx.Done():
			return
		}
	}
}

// chat ignores failures, which the proxy logs and shows.
func (c demoCaller) chat(ctx context.Context, transport http.RoundTripper, url string) {
	prompt := strings.Repeat("Bonjour. ", 100+rand.N(300))
	body := fmt.Sprintf(`{"model":%q,"messages":[{"role":"user","content":%q}]}`, c.model, prompt)
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url+"/v1/chat/completions", strings.NewReader(body))
	if err != nil {
		return
	}
	req.Header.Set("Authorization", "Bearer demo")
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set(tenantHeader, c.tenant)
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return
	}
	_, _ = io.Copy(io.Discard, resp.Body)
	_ = resp.Body.Close()
}
