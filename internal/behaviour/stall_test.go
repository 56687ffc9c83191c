package behaviour_test

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

var stallAfter10s = mistralrate.WithStallTimeout(10 * time.Second)

// A trickle yields an event after each wait, and then ends with err.
type trickle struct {
	waits  []time.Duration
	err    error
	closed chan struct{}
}

func (t *trickle) Read(p []byte) (int, error) {
	if len(t.waits) == 0 {
		return 0, t.err
	}
	select {
	case <-after(t.waits[0]):
	case <-t.closed:
		return 0, io.ErrClosedPipe
	}
	t.waits = t.waits[1:]
	return copy(p, event), nil
}

func (t *trickle) Close() error {
	select {
	case <-t.closed:
	default:
		close(t.closed)
	}
	return nil
}

func trickling(err error, waits ...time.Duration) *trickle {
	return &trickle{waits, err, make(chan struct{})}
}

// firstThen answers with first as a body of that type, and then as later says.
func firstThen(contentType string, first io.ReadCloser, later step) (http.RoundTripper, *atomic.Int32) {
	var attempts atomic.Int32
	return roundTripFunc(func(req *http.Request) (*http.Response, error) {
		if attempts.Add(1) > 1 {
			return script(later).RoundTrip(req)
		}
		return &http.Response{StatusCode: http.StatusOK, Header: http.Header{"Content-Type": {contentType}}, Body: first}, nil
	}), &attempts
}

const (
	sse   = "text/event-stream"
	event = "data: {}\n\n"
)

func TestBodiesThatStallOrBreak(t *testing.T) {
	const s = time.Second
	for name, c := range map[string]struct {
		contentType, path string
		opt               mistralrate.Option
		waits             []time.Duration
		end               error
		want, says        string
		is                error
	}{
		"a stream breaks at once":         {contentType: sse, end: io.ErrUnexpectedEOF, want: "again"},
		"a stream breaks later":           {contentType: sse, waits: []time.Duration{s}, end: io.ErrUnexpectedEOF, want: event, is: io.ErrUnexpectedEOF},
		"a stream that may have acted":    {contentType: sse, path: "/v1/conversations", end: io.ErrUnexpectedEOF, is: io.ErrUnexpectedEOF},
		"a stream with no retries":        {contentType: sse, opt: mistralrate.WithMaxRetries(0), end: io.ErrUnexpectedEOF, is: io.ErrUnexpectedEOF},
		"a stream stalls at once":         {contentType: sse, opt: stallAfter10s, waits: []time.Duration{time.Hour}, want: "again"},
		"a stream stalls later":           {contentType: sse, opt: stallAfter10s, waits: []time.Duration{s, time.Hour}, want: event, says: "nothing came for 10s", is: mistralrate.ErrStalled},
		"a stream is slow":                {contentType: sse, opt: stallAfter10s, waits: []time.Duration{9 * s, 9 * s, 9 * s}, end: io.EOF, want: event + event + event},
		"a whole answer stalls at once":   {opt: stallAfter10s, waits: []time.Duration{time.Hour}, want: "again"},
		"a whole answer stalls later":     {opt: stallAfter10s, waits: []time.Duration{s, time.Hour}, want: event, is: mistralrate.ErrStalled},
		"a whole answer with nothing due": {opt: stallAfter10s, end: io.EOF},
	} {
		simulate(t, name, func(t *testing.T) {
			base, attempts := firstThen(c.contentType, trickling(c.end, c.waits...), step{body: "again"})
			transport, url := limited(base, mistralrate.Limits{MaxConcurrent: 1}, c.opt), chatURL
			if c.path != "" {
				url = host + c.path
			}
			got := do(transport, post(t.Context(), url, chatBody("m", "hi")))
			assert.Equal(t, c.want, got.body)
			require.ErrorIs(t, got.err, c.is)
			if c.says != "" {
				require.ErrorContains(t, got.err, c.says)
			}
			assert.Equal(t, c.want == "again", attempts.Load() == 2)
			assert.Zero(t, onlyQuota(t, transport).InFlight)
		})
	}
}

func TestAStreamWhoseResendIsRejectedGetsThatAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base, _ := firstThen(sse, trickling(io.ErrUnexpectedEOF), step{status: 400, body: "no event"})
		got := do(mistralrate.NewTransport(base), chat(t.Context(), "m"))
		assert.Equal(t, 400, got.status)
		assert.Equal(t, "no event", got.body)
	})
}

func TestTheWaitForAFirstEventYieldsToTheContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base, _ := firstThen(sse, trickling(io.EOF, time.Hour), step{})
		transport, began := mistralrate.NewTransport(base), time.Now()
		require.ErrorIs(t, do(transport, chat(within(t, time.Minute), "m")).err, context.DeadlineExceeded)
		assert.Equal(t, time.Minute, time.Since(began))
		assert.Zero(t, onlyQuota(t, transport).InFlight)
	})
}

func TestAnAttemptWithNoHeadersIsAbandoned(t *testing.T) {
	for path, want := range map[string]error{"/v1/chat/completions": nil, "/v1/conversations": mistralrate.ErrStalled} {
		simulate(t, path, func(t *testing.T) {
			base := script(step{takes: time.Hour}, step{})
			require.ErrorIs(t, do(mistralrate.NewTransport(base, stallAfter10s), post(t.Context(), host+path, chatBody("m", "hi"))).err, want)
			assertBetween(t, time.Since(base.began), 10*time.Second, 11*time.Second)
		})
	}
}

func TestOnlyTheServersSilenceIsAStall(t *testing.T) {
	simulate(t, "not the queue, or a caller who does not read", func(t *testing.T) {
		base := script(step{body: strings.Repeat("x", 100)})
		transport := limited(base, mistralrate.Limits{RequestsPerSecond: 0.01}, stallAfter10s)
		burst(t, transport, 1)
		resp, err := transport.RoundTrip(chat(t.Context(), "m"))
		require.NoError(t, err)
		for range 2 {
			time.Sleep(time.Minute)
			_, err = io.ReadFull(resp.Body, make([]byte, 40))
			require.NoError(t, err)
		}
		require.NoError(t, resp.Body.Close())
		assert.Len(t, base.sent(), 2)
	})
	simulate(t, "nor a slow upload", func(t *testing.T) {
		succeed(t, mistralrate.NewTransport(roundTripFunc(func(req *http.Request) (*http.Response, error) {
			for range 5 {
				time.Sleep(9 * time.Second)
				_, _ = req.Body.Read(make([]byte, 1))
			}
			return step{}.response(), req.Context().Err()
		}), stallAfter10s), chat(t.Context(), "m"))
	})
}

// A polite body ends cleanly when its request is cancelled, as one does whose server notices in time.
type polite struct{ ctx context.Context }

func (p polite) Read([]byte) (int, error) {
	<-p.ctx.Done()
	return 0, io.EOF
}

func TestAStallNeverPassesForAnEnd(t *testing.T) {
	for name, answer := range map[string]func(context.Context) io.Reader{
		"of a body": func(ctx context.Context) io.Reader { return io.MultiReader(strings.NewReader("half"), polite{ctx}) },
		"of a wait": func(ctx context.Context) io.Reader {
			<-ctx.Done()
			return strings.NewReader("")
		},
	} {
		simulate(t, name, func(t *testing.T) {
			transport := mistralrate.NewThrottle(roundTripFunc(func(req *http.Request) (*http.Response, error) {
				return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(answer(req.Context()))}, nil
			}), stallAfter10s)
			assert.ErrorIs(t, do(transport, chat(t.Context(), "m")).err, mistralrate.ErrStalled)
		})
	}
}

func TestAStallTakesAnHTTP2ConnectionOutOfUse(t *testing.T) {
	var dead atomic.Value
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if dead.CompareAndSwap(nil, r.RemoteAddr); dead.Load() == r.RemoteAddr {
			<-r.Context().Done()
		}
	}))
	server.EnableHTTP2 = true
	server.StartTLS()
	defer server.Close()
	transport := mistralrate.NewTransport(server.Client().Transport,
		mistralrate.WithStallTimeout(300*time.Millisecond), mistralrate.WithBackoff(time.Millisecond, time.Second))
	succeed(t, transport, post(t.Context(), server.URL+"/v1/chat/completions", chatBody("m", "hi")))
}
