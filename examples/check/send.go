package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/internal/demo"
)

const (
	// The calls are a burst and then a trickle, which shows how the burst's spend comes back.
	calls, burst = 20, 6
	interval     = 8 * time.Second
	lastCallAt   = (calls - burst) * interval
	timeout      = 3 * time.Minute

	prompt    = "Count from one to five in French, in words, and say nothing else."
	maxTokens = 16
	// A token is at least a byte long, and the rest allows for the chat template.
	tokensPerCall = len(prompt) + maxTokens + 119
)

// send makes the calls one at a time. It returns what it saw, even if it stops early.
func send(ctx context.Context, o options, base http.RoundTripper, stderr io.Writer) (record, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// A deadline would change how the transport paces the calls.
	defer time.AfterFunc(timeout, func() { cancel(errors.New("three minutes have passed")) }).Stop()

	// The name of a fine-tuned model holds ids after its first colon.
	model, _, _ := strings.Cut(o.model, ":")
	r := &recorder{record: record{Version: recordVersion, Model: model}, base: base, key: o.key}
	r.transport = mistralrate.NewTransport(r, mistralrate.WithMaxRetries(0))
	noRedirects := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	root := strings.TrimSuffix(strings.TrimSuffix(o.url, "/"), "/v1") // SDKs take it in either form.
	client := demo.Client{HTTP: &http.Client{Transport: r.transport, CheckRedirect: noRedirects}, URL: root, Key: o.key}

	for i, start := 0, time.Now(); i < calls && time.Since(start) < lastCallAt; i++ {
		select {
		case <-time.After(time.Until(start.Add(time.Duration(i+1-burst) * interval))):
		case <-ctx.Done():
			return r.record, fmt.Errorf("stopped: %w", context.Cause(ctx))
		}
		if err := r.chat(ctx, client, o.model, i%2 == 1); err != nil {
			err = cmp.Or(context.Cause(ctx), err)
			return r.record, errors.New("stopped: " + strings.ReplaceAll(err.Error(), o.key, redacted))
		}
		_, _ = fmt.Fprintf(stderr, "call %d of %d: status %d, about %v left\n",
			i+1, calls, r.Calls[i].Status, max(0, lastCallAt-time.Since(start)).Round(time.Second))
	}
	return r.record, nil
}

// chat makes one call, and returns an error only if the run should stop.
func (r *recorder) chat(ctx context.Context, client demo.Client, model string, stream bool) error {
	quoted, _ := json.Marshal(model) // A string always marshals.
	n := len(r.Calls)
	body, err := client.Post(ctx, demo.ChatRoute, fmt.Appendf(nil,
		`{"model":%s,"stream":%t,"max_tokens":%d,"messages":[{"role":"user","content":%q}]}`, quoted, stream, maxTokens, prompt))
	if len(r.Calls) == n { // The transport did not send it.
		return err
	}
	c := &r.Calls[n]
	c.Stream, c.Ended, c.Usage = stream, now(), usageIn(body)
	switch {
	case c.Status == http.StatusTooManyRequests || c.Status >= 500:
		return nil
	case c.Usage.Total > int64(tokensPerCall):
		return fmt.Errorf("a call cost %d tokens, and at most %d were expected", c.Usage.Total, tokensPerCall)
	}
	return err
}

// usageIn reads a JSON answer, or the last event of a stream that reports usage.
func usageIn(body []byte) (u usage) {
	for event := range bytes.SplitSeq(append([]byte("\n"), body...), []byte("\ndata:")) {
		if found := gjson.GetBytes(event, "usage"); found.IsObject() {
			u = usage{found.Get("prompt_tokens").Int(), found.Get("prompt_tokens_details.cached_tokens").Int(), found.Get("total_tokens").Int()}
		}
	}
	return u
}
