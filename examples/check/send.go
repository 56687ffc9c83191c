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
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/internal/demo"
)

const (
	// The calls are a burst and then a trickle, which shows how the burst's spend comes back.
	calls      = 20
	burst      = 6
	interval   = 8 * time.Second
	lastCallAt = (calls - burst) * interval
	timeout    = 3 * time.Minute

	prompt    = "Count from one to five in French, in words, and say nothing else."
	maxTokens = 16
	// A token is at least a byte long, and the rest allows for the chat template.
	tokensPerCall = len(prompt) + maxTokens + 119
	// maxCost bounds the tokens of a whole run. Calls cost far less than
	// tokensPerCall, and the probe makes only as many as the rest pays for.
	maxCost  = int64(calls * tokensPerCall)
	maxCalls = calls + maxAtOnce + maxFollowUp
)

// send makes all the calls of a run. It returns what it saw, even if it stops early.
func send(ctx context.Context, o options, base http.RoundTripper, stderr io.Writer) (record, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// A deadline would change how the transport paces the calls.
	timer := time.AfterFunc(timeout, func() { cancel(errors.New("three minutes have passed")) })
	defer timer.Stop()

	// The name of a fine-tuned model holds ids after its first colon.
	model, _, _ := strings.Cut(o.model, ":")
	r := &recorder{record: record{Version: recordVersion, Model: model}, base: base, key: o.key}
	r.transport = mistralrate.NewTransport(r, mistralrate.WithMaxRetries(0))

	err := r.watchWindows(ctx, o, stderr)
	if err == nil && slices.ContainsFunc(r.Calls, call.served) {
		_, _ = fmt.Fprintln(stderr, "looking for a limit per second or on calls in flight")
		p := prober{options: o, base: base, room: roomAfter(r.Calls)}
		r.Probe = p.run(ctx)
		err = ctx.Err()
	}
	if err != nil {
		err = cmp.Or(context.Cause(ctx), err)
		return r.record, errors.New("stopped: " + strings.ReplaceAll(err.Error(), o.key, redacted))
	}
	return r.record, nil
}

// watchWindows makes calls through the transport, one at a time, for long enough to see a window end.
func (r *recorder) watchWindows(ctx context.Context, o options, stderr io.Writer) error {
	client := o.client(r.transport)
	start := time.Now()
	for i := 0; i < calls && time.Since(start) < lastCallAt; i++ {
		due := start.Add(time.Duration(i+1-burst) * interval)
		if !sleep(ctx, time.Until(due)) {
			return ctx.Err()
		}
		if err := r.chat(ctx, client, o.model, i%2 == 1); err != nil {
			return err
		}
		left := max(0, lastCallAt-time.Since(start)).Round(time.Second)
		_, _ = fmt.Fprintf(stderr, "call %d of %d: status %d, about %v left\n", i+1, calls, r.Calls[i].Status, left)
	}
	return nil
}

// client returns a client that sends through transport. It follows no redirect, which would be one more call.
func (o options) client(transport http.RoundTripper) demo.Client {
	noRedirects := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return demo.Client{
		HTTP: &http.Client{Transport: transport, CheckRedirect: noRedirects},
		URL:  strings.TrimSuffix(strings.TrimSuffix(o.url, "/"), "/v1"), // SDKs take it in either form.
		Key:  o.key,
	}
}

func chatBody(model string, stream bool, completion int) []byte {
	quoted, _ := json.Marshal(model) // A string always marshals.
	return fmt.Appendf(nil, `{"model":%s,"stream":%t,"max_tokens":%d,"messages":[{"role":"user","content":%q}]}`,
		quoted, stream, completion, prompt)
}

// chat makes one call, and returns an error only if the run should stop.
func (r *recorder) chat(ctx context.Context, client demo.Client, model string, stream bool) error {
	n := len(r.Calls)
	body, err := client.Post(ctx, demo.ChatRoute, chatBody(model, stream, maxTokens))
	if len(r.Calls) == n { // The transport did not send it.
		return err
	}
	c := &r.Calls[n]
	c.Stream = stream
	c.Ended = now()
	c.Usage = usageIn(body)
	switch {
	case c.Status == http.StatusTooManyRequests || c.Status >= http.StatusInternalServerError:
		return nil
	case c.Usage.Total > int64(tokensPerCall):
		return fmt.Errorf("a call cost %d tokens, and at most %d were expected", c.Usage.Total, tokensPerCall)
	}
	return err
}

// usageIn reads a JSON answer, or the last event of a stream that reports usage.
func usageIn(body []byte) usage {
	var u usage
	for event := range bytes.SplitSeq(append([]byte("\n"), body...), []byte("\ndata:")) {
		if found := gjson.GetBytes(event, "usage"); found.IsObject() {
			u = usage{
				Prompt: found.Get("prompt_tokens").Int(),
				Cached: found.Get("prompt_tokens_details.cached_tokens").Int(),
				Total:  found.Get("total_tokens").Int(),
			}
		}
	}
	return u
}
