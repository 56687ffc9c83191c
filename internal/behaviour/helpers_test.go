package behaviour_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/mistralrate/mistralrate"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	host    = "http://127.0.0.1"
	chatURL = host + "/v1/chat/completions"
)

// simulate runs a subtest on a fake clock, which starts on the minute.
func simulate(t *testing.T, name string, test func(t *testing.T)) {
	t.Helper()
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			defer time.Sleep(2 * time.Second) // for syncs with a store to end
			test(t)
		})
	})
}

// after is time.After, with no timer for no wait: in Go 1.26, timers that are
// already due can crash the race detector when a bubble's goroutines read them at once.
func after(d time.Duration) <-chan time.Time {
	if d > 0 {
		return time.After(d)
	}
	due := make(chan time.Time)
	close(due)
	return due
}

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }

// A step is one scripted answer.
type step struct {
	status  int // 200 by default
	headers string
	body    string
	err     error
	takes   time.Duration
}

func (s step) response() *http.Response {
	resp := &http.Response{StatusCode: max(s.status, http.StatusOK), Header: http.Header{}, Body: io.NopCloser(strings.NewReader(s.body))}
	for line := range strings.SplitSeq(s.headers, "; ") {
		if name, value, ok := strings.Cut(line, ": "); ok {
			resp.Header.Add(name, value)
		}
	}
	return resp
}

func pair(subject string, limit, remaining int64) string {
	return fmt.Sprintf("x-ratelimit-limit-%s: %d; x-ratelimit-remaining-%[1]s: %[3]d; ", subject, limit, remaining)
}

func costing(tokens int) step {
	return step{body: fmt.Sprintf(`{"usage":{"prompt_tokens":1,"completion_tokens":%d,"total_tokens":%d}}`, tokens-1, tokens)}
}

// A recorder is a base that notes what is sent. It answers from next if that is
// set, and otherwise from steps, the last of which repeats.
type recorder struct {
	next  http.RoundTripper
	steps []step
	began time.Time

	mu     sync.Mutex
	times  []time.Duration
	bodies []string
}

func script(steps ...step) *recorder { return &recorder{steps: steps, began: time.Now()} }

func record(next http.RoundTripper) *recorder { return &recorder{next: next, began: time.Now()} }

func (r *recorder) RoundTrip(req *http.Request) (*http.Response, error) {
	var body []byte
	if req.Body != nil {
		body, _ = io.ReadAll(req.Body)
		_ = req.Body.Close()
	}
	r.mu.Lock()
	n := len(r.times)
	r.times, r.bodies = append(r.times, time.Since(r.began)), append(r.bodies, string(body))
	r.mu.Unlock()
	if r.next != nil {
		req = req.Clone(req.Context())
		req.Body = io.NopCloser(strings.NewReader(string(body)))
		return r.next.RoundTrip(req)
	}
	s := r.steps[min(n, len(r.steps)-1)]
	select {
	case <-after(s.takes):
	case <-req.Context().Done():
		return nil, req.Context().Err()
	}
	if s.err != nil {
		return nil, s.err
	}
	return s.response(), nil
}

func (r *recorder) sent() []time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	return append([]time.Duration(nil), r.times...)
}

func chatBody(model, text string) string {
	return fmt.Sprintf(`{"model":%q,"messages":[{"role":"user","content":%q}]}`, model, text)
}

func post(ctx context.Context, url, body string) *http.Request {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, strings.NewReader(body))
	if err != nil {
		panic(err)
	}
	return req
}

func chat(ctx context.Context, model string) *http.Request {
	return post(ctx, chatURL, chatBody(model, "hi"))
}

// An outcome is a call, read to its end.
type outcome struct {
	status int
	header http.Header
	body   string
	err    error
}

func do(transport http.RoundTripper, req *http.Request) outcome {
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return outcome{err: err}
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	return outcome{resp.StatusCode, resp.Header, string(body), err}
}

func succeed(t *testing.T, transport http.RoundTripper, req *http.Request) {
	t.Helper()
	got := do(transport, req)
	assert.Equal(t, http.StatusOK, got.status, "error: %v", got.err)
}

// burst sends n calls at once, and waits until all have succeeded.
func burst(t *testing.T, transport http.RoundTripper, n int) {
	t.Helper()
	var calls sync.WaitGroup
	for range n {
		calls.Go(func() { succeed(t, transport, chat(t.Context(), "m")) })
	}
	calls.Wait()
}

func refusal(t *testing.T, err error, reason mistralrate.Reason) *mistralrate.RefusedError {
	t.Helper()
	var refused *mistralrate.RefusedError
	require.ErrorAs(t, err, &refused)
	require.Equal(t, reason, refused.Reason)
	return refused
}

func onlyQuota(t *testing.T, transport *mistralrate.Transport) mistralrate.QuotaStats {
	t.Helper()
	quotas := transport.Stats().Quotas
	require.Len(t, quotas, 1)
	return quotas[0]
}

func within(t *testing.T, d time.Duration) context.Context {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

func assertBetween(t *testing.T, got, least, most time.Duration) {
	t.Helper()
	assert.True(t, least <= got && got <= most, "%v is not between %v and %v", got, least, most)
}

func skipIfShort(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("it is too slow under the race detector")
	}
}
