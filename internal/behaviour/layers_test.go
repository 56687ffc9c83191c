package behaviour_test

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/internal/wire"
)

type trackedBody struct {
	io.Reader
	closes atomic.Int32
}

func (b *trackedBody) Close() error {
	b.closes.Add(1)
	return nil
}

func withBody(req *http.Request, body io.Reader) (*http.Request, *trackedBody) {
	tracked := &trackedBody{Reader: body}
	req.Body, req.GetBody, req.ContentLength = tracked, nil, 0
	return req, tracked
}

var constructors = map[string]func(http.RoundTripper, ...mistralrate.Option) *mistralrate.Transport{
	"whole": mistralrate.NewTransport, "trace": mistralrate.NewTrace, "retry": mistralrate.NewRetry,
	"throttle": mistralrate.NewThrottle, "attempt trace": mistralrate.NewAttemptTrace,
}

func TestEachLayerLeavesTheRequestAloneAndClosesItsBody(t *testing.T) {
	for name, construct := range constructors {
		for result, answer := range map[string]step{"success": {}, "503": {status: 503}, "error": {err: io.ErrUnexpectedEOF}} {
			simulate(t, name+"/"+result, func(t *testing.T) {
				provider, _ := tracing(t)
				req, body := withBody(chat(t.Context(), "m"), strings.NewReader(chatBody("m", "hi")))
				base := script(answer)
				do(construct(base, provider), req)

				assert.Same(t, body, req.Body)
				assert.Nil(t, req.GetBody)
				assert.Empty(t, req.Header)
				assert.EqualValues(t, 1, body.closes.Load())
				for _, sent := range base.bodies {
					assert.Equal(t, chatBody("m", "hi"), sent)
				}
			})
		}
	}
}

func TestBodyIsClosedWhenNothingIsSent(t *testing.T) {
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for name, c := range map[string]struct {
		ctx  context.Context
		body io.Reader
		opt  mistralrate.Option
	}{
		"bad option":  {t.Context(), strings.NewReader("{}"), mistralrate.WithMaxRetries(-1)},
		"refusal":     {t.Context(), strings.NewReader(chatBody("m", "a long prompt")), mistralrate.WithMonthlyBudget(1)},
		"cancelled":   {cancelled, strings.NewReader("{}"), mistralrate.Option{}},
		"broken body": {t.Context(), iotest.ErrReader(io.ErrUnexpectedEOF), mistralrate.Option{}},
	} {
		t.Run(name, func(t *testing.T) {
			base := script(step{})
			req, body := withBody(chat(c.ctx, "m"), c.body)
			require.Error(t, do(mistralrate.NewTransport(base, c.opt), req).err)
			assert.EqualValues(t, 1, body.closes.Load())
			assert.Empty(t, base.sent())
		})
	}
}

func TestBodyIsTheTruthUnlessDrained(t *testing.T) {
	for name, c := range map[string]struct{ left, want string }{
		"differs from GetBody": {"BODY", "BODY"}, "drained": {"", "copy"}, "half drained": {"py", "copy"},
	} {
		simulate(t, name, func(t *testing.T) {
			req := post(t.Context(), chatURL, "copy")
			req.Body = io.NopCloser(strings.NewReader(c.left))
			base := script(step{status: 429}, step{})
			succeed(t, mistralrate.NewTransport(base), req)
			assert.Equal(t, []string{c.want, c.want}, base.bodies)
		})
	}
}

func TestOddBodiesAreSentAsTheyAre(t *testing.T) {
	for _, body := range []string{"", "not json", `{"model":`, `{"model":7}`, `[[[`, "\xff\x00", `]]}}{"model":"m"}`} {
		base := script(step{headers: "x-ratelimit-limit-req-minute: many; x-ratelimit-remaining-req-minute: -4"})
		transport := mistralrate.NewTransport(base)
		succeed(t, transport, post(t.Context(), chatURL, body))
		assert.Equal(t, []string{body}, base.bodies)
		assert.Equal(t, "/v1/chat/completions", onlyQuota(t, transport).Model)
		assert.Empty(t, onlyQuota(t, transport).Limits)
	}
}

func TestLargeBodies(t *testing.T) {
	large := `{"messages":"` + strings.Repeat("x", wire.MaxBuffered) + `","model":"last"}`
	for name, c := range map[string]struct {
		getBody  string
		attempts int
		model    string
	}{
		"without GetBody":      {"", 1, "/v1/chat/completions"},
		"with GetBody":         {large, 2, "last"},
		"with a wrong GetBody": {"other", 1, "/v1/chat/completions"},
	} {
		simulate(t, name, func(t *testing.T) {
			req, body := withBody(chat(t.Context(), "m"), strings.NewReader(large))
			if c.getBody != "" {
				req.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(strings.NewReader(c.getBody)), nil }
			}
			base := script(step{status: 503}, step{})
			transport := mistralrate.NewTransport(base)
			require.NoError(t, do(transport, req).err)

			require.Len(t, base.bodies, c.attempts)
			for _, sent := range base.bodies {
				assert.True(t, sent == large, "the body has changed") //nolint:testifylint // A diff would be 8 MB.
			}
			assert.EqualValues(t, 1, body.closes.Load())
			assert.Equal(t, c.model, onlyQuota(t, transport).Model)
		})
	}
}

func TestABodyThatNeverEndsYieldsToTheContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		req := chat(within(t, time.Second), "m")
		req.Body, _ = io.Pipe()
		req.GetBody = nil
		assert.ErrorIs(t, do(mistralrate.NewTransport(script(step{})), req).err, context.DeadlineExceeded)
	})
}

func TestStreamsAreNotHeldBeyondTheirFirstEvent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		transport := mistralrate.NewTransport(roundTripFunc(func(*http.Request) (*http.Response, error) {
			return &http.Response{StatusCode: http.StatusOK, Header: http.Header{"Content-Type": {"text/event-stream"}}, Body: reader}, nil
		}))
		const first = "data: {}\n\n"
		go func() { _, _ = io.WriteString(writer, first) }()
		resp, err := transport.RoundTrip(chat(t.Context(), "m"))
		require.NoError(t, err)
		_, err = io.ReadFull(resp.Body, make([]byte, len(first)))
		require.NoError(t, err)
		for _, piece := range []string{"data: {\"us", "age\":{\"total_tokens\":", "42}}\r\n\r\n", "data: [DONE]"} {
			go func() { _, _ = io.WriteString(writer, piece) }()
			got := make([]byte, 100)
			n, err := resp.Body.Read(got) // a deadlock, if the piece were kept
			require.NoError(t, err)
			assert.Equal(t, piece, string(got[:n]))
		}
		require.NoError(t, resp.Body.Close())
		assert.EqualValues(t, 42, onlyQuota(t, transport).Tokens)
	})
}

func TestAsTheDefaultTransport(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		original := http.DefaultTransport
		defer func() { http.DefaultTransport = original }()
		base := script(step{status: 503})
		http.DefaultTransport = base
		installed := mistralrate.NewTransport(nil, mistralrate.WithHosts("LocalHost"))
		http.DefaultTransport = installed

		other := do(installed, chat(t.Context(), "m"))
		assert.Len(t, base.sent(), 1, "another host is not retried")
		assert.Empty(t, other.header)
		assert.Empty(t, installed.Stats().Quotas)

		// A second transport now has the first as its base.
		do(mistralrate.NewTransport(nil), post(t.Context(), "http://localhost:8080/v1/chat/completions", chatBody("m", "hi")))
		assertLoneAttempts(t, base.sent()[1:], 5)
	})
}

func TestLayersStackWithMiddlewareBetween(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{status: 503}, step{})
		throttle := mistralrate.NewThrottle(base, mistralrate.WithLimits(mistralrate.Limits{RequestsPerSecond: 0.1}))
		rename := roundTripFunc(func(req *http.Request) (*http.Response, error) {
			body, _ := io.ReadAll(req.Body)
			return throttle.RoundTrip(post(req.Context(), chatURL, string(bytes.ReplaceAll(body, []byte("old"), []byte("new")))))
		})
		succeed(t, mistralrate.NewTrace(mistralrate.NewRetry(rename)), chat(t.Context(), "old"))
		assert.Equal(t, []time.Duration{0, 10 * time.Second}, base.sent())
		assert.Equal(t, "new", onlyQuota(t, throttle).Model)
	})
}
