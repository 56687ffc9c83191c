package behaviour_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/codes"

	"github.com/mistralrate/mistralrate"
)

const (
	asJSON   = "content-type: application/json"
	asEvents = "content-type: text/event-stream"
)

func TestA200ThatIsAFailure(t *testing.T) {
	for name, c := range map[string]struct {
		answer       step
		safe, unsafe int // attempts
	}{
		"an error object":           {step{headers: asJSON, body: `{"error":{"code":503}}`}, 5, 1},
		"after keep-alive spaces":   {step{headers: asJSON, body: "\n \n" + `{"error":{"code":502,"message":"x"}}`}, 5, 1},
		"Mistral's error object":    {step{headers: asJSON, body: `{"object":"error","raw_status_code":500}`}, 3, 1},
		"an error with no status":   {step{headers: asJSON, body: `{"error":"upstream failed"}`}, 5, 1},
		"a bad request":             {step{headers: asJSON, body: `{"error":{"code":400}}`}, 1, 1},
		"spent money":               {step{headers: asJSON, body: `{"error":{"code":"insufficient_quota"}}`}, 1, 1},
		"an error as a first event": {step{headers: asEvents, body: ": wait\n\ndata: {\"error\":{\"code\":503}}\n\n"}, 5, 1},
		"a stream with no event":    {step{headers: asEvents}, 5, 1},
		"a stream of one comment":   {step{headers: asEvents, body: ": PROCESSING\n\n"}, 5, 1},
		"JSON that is cut short":    {step{headers: asJSON, body: `{"choices":[{"mess`}, 5, 1},
	} {
		for path, attempts := range map[string]int{"/v1/chat/completions": c.safe, "/v1/conversations": c.unsafe} {
			simulate(t, name+path, func(t *testing.T) {
				base := script(c.answer)
				tracer, spans := tracing(t)
				transport := mistralrate.NewTransport(base, tracer)
				got := do(transport, post(t.Context(), host+path, chatBody("m", "hi")))
				assertLoneAttempts(t, base.sent(), attempts)
				assert.Equal(t, http.StatusOK, got.status)
				assert.Equal(t, c.answer.body, got.body, "the caller gets the last answer as it came")
				assert.Equal(t, codes.Error, last(spans).Status().Code)
				assert.EqualValues(t, 1, onlyQuota(t, transport).Failed)
				if strings.Contains(c.answer.body, "error") {
					assert.Zero(t, onlyQuota(t, transport).MonthTokens)
				}
			})
		}
	}
}

func TestA200ThatOnlySpeaksOfErrorsIsServed(t *testing.T) {
	for name, answer := range map[string]step{
		"in its text":      {headers: asJSON, body: `{"choices":[{"message":{"content":"{\"error\":{\"code\":503}}"}}]}`},
		"as null":          {headers: asJSON, body: `{"error":null,"choices":[]}`},
		"in a later event": {headers: asEvents, body: "data: {\"choices\":[]}\n\ndata: {\"error\":{\"code\":503}}\n\n"},
		"past the bound":   {headers: asJSON, body: `{"text":"` + strings.Repeat("a", 2<<20)},
	} {
		simulate(t, name, func(t *testing.T) {
			base := script(answer)
			assert.Equal(t, answer.body, do(mistralrate.NewTransport(base), chat(t.Context(), "m")).body)
			assert.Len(t, base.sent(), 1)
		})
	}
}

func TestAnOutageBehindHeadersLosesNoCallAndSpendsNoBudget(t *testing.T) {
	skipIfShort(t)
	for name, body := range map[string]func() io.ReadCloser{
		"breaks": func() io.ReadCloser { return io.NopCloser(iotest.ErrReader(io.ErrUnexpectedEOF)) },
		"stalls": func() io.ReadCloser { return trickling(io.EOF, time.Hour) },
		"errors": func() io.ReadCloser { return io.NopCloser(strings.NewReader("data: {\"error\":{\"code\":503}}\n\n")) },
	} {
		for fallback, opt := range map[bool]mistralrate.Option{false: {}, true: toSpare} {
			simulate(t, name+map[bool]string{true: ", with a fallback"}[fallback], func(t *testing.T) {
				healthy, began := takingASecond(nil), time.Now()
				transport := mistralrate.NewTransport(roundTripFunc(func(req *http.Request) (*http.Response, error) {
					sent, _ := io.ReadAll(req.Body)
					if at := time.Since(began); at < 10*time.Second || at > 190*time.Second || strings.Contains(string(sent), "spare") {
						return healthy.RoundTrip(post(req.Context(), chatURL, string(sent)))
					}
					time.Sleep(lag)
					return &http.Response{StatusCode: 200, Header: http.Header{"Content-Type": {"text/event-stream"}}, Body: body()}, nil
				}), stallAfter10s, opt)
				streams := job{calls: 500, workers: 16, request: func(ctx context.Context, _ int) *http.Request {
					return post(ctx, chatURL, `{"stream":true,`+chatBody("m", strings.Repeat("word", 1000))[1:])
				}}
				got := streams.run(t, transport)
				assert.Zero(t, got.lost)
				assert.InEpsilon(t, healthy.Counts().Tokens, transport.Stats().MonthTokens, 0.1)
				assert.Equal(t, fallback, got.took < 3*time.Minute)
			})
		}
	}
}

func TestSpentMoneyIsToldAtOnceAndHoldsNobody(t *testing.T) {
	for name, answer := range map[string]step{
		"OpenAI's":         {body: `{"error":{"type":"insufficient_quota","code":"insufficient_quota"}}`},
		"a spending limit": {body: `{"object":"error","message":"Monthly spending limit reached"}`},
		"LiteLLM's":        {body: `{"error":{"message":"Budget has been exceeded!","type":"budget_exceeded"}}`, headers: "retry-after: 86400"},
	} {
		simulate(t, name, func(t *testing.T) {
			answer.status = http.StatusTooManyRequests
			base := failingBadInputs(answer)
			got := job{calls: 160, workers: 8, bad: func(i int) bool { return i%2 == 1 }}.run(t, mistralrate.NewTransport(base))
			assert.Zero(t, got.lost)
			assert.Len(t, base.sent(), 160)
			assert.LessOrEqual(t, got.took, 11*time.Second)
		})
	}
}

func TestOtherHostsWordsForCapacity(t *testing.T) {
	for name, body := range map[string]string{
		"Vertex AI": `[{"error":{"code":429,"message":"Resource exhausted. Please try again later.","status":"RESOURCE_EXHAUSTED"}}]`,
		"Azure":     `{"error":{"code":"429","message":"The system is currently experiencing high demand."}}`,
	} {
		busy := step{status: 429, body: body, takes: lag}
		simulate(t, name+" slows nobody else", func(t *testing.T) {
			got := job{calls: 960, workers: 16}.run(t, mistralrate.NewTransport(failingAShare(0.05, busy)))
			assert.Zero(t, got.lost)
			assert.Less(t, got.took, 75*time.Second)
		})
		simulate(t, name+" moves a call", func(t *testing.T) {
			base := byModel(map[string]step{"m": busy})
			burst(t, mistralrate.NewTransport(base, toSpare), 1)
			assert.Equal(t, []string{"m", "spare"}, models(base))
		})
	}
}

func TestAnUploadThatWasRefusedAStreamIsSentAgain(t *testing.T) {
	for text, attempts := range map[string]int{"stream error: stream ID 1; REFUSED_STREAM; received from peer": 2, "stream error: stream ID 1; PROTOCOL_ERROR": 1} {
		simulate(t, text, func(t *testing.T) {
			base := script(step{err: errors.New(text)}, step{})
			do(mistralrate.NewTransport(base), post(t.Context(), host+"/v1/files", "a file"))
			assert.Len(t, base.sent(), attempts)
		})
	}
}

func classing(status int, class mistralrate.Class) mistralrate.Option {
	return mistralrate.WithClassifier(func(resp *http.Response, _ []byte) mistralrate.Class {
		if resp.StatusCode == status {
			return class
		}
		return mistralrate.ClassDefault
	})
}

func TestTheClassifierHasTheLastWord(t *testing.T) {
	simulate(t, "a row of rejected inputs costs no time", func(t *testing.T) {
		base := failingBadInputs(step{status: 502, headers: "retry-after: 60"})
		got := job{calls: 160, workers: 4, bad: inRow(40, 60)}.run(t, mistralrate.NewTransport(base, classing(502, mistralrate.ClassRejected)))
		assert.Zero(t, got.lost)
		assert.Len(t, base.sent(), 160)
		assert.LessOrEqual(t, got.took, 26*time.Second)
	})
	for name, construct := range map[string]func(http.RoundTripper, ...mistralrate.Option) *mistralrate.Transport{
		"NewTransport": mistralrate.NewTransport, "NewRetry": mistralrate.NewRetry,
	} {
		simulate(t, "a busy 404 is retried on any route by "+name, func(t *testing.T) {
			for _, path := range []string{"/v1/ocr", "/v1/batch/jobs"} {
				succeed(t, construct(script(step{status: 404}, step{}), classing(404, mistralrate.ClassBusy)), post(t.Context(), host+path, `{"model":"m"}`))
			}
		})
	}
	simulate(t, "the default stands", func(t *testing.T) {
		burst(t, mistralrate.NewTransport(script(unavailable, served), classing(404, mistralrate.ClassRejected)), 1)
	})
}

func TestTheClassifierSeesEachFailureOnceAndTheCallerAllOfIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			mu   sync.Mutex
			seen []int
		)
		long := strings.Repeat("x", 200_000)
		transport := mistralrate.NewTransport(script(step{}, step{status: 503, body: "short"}, step{status: 400, body: long}),
			mistralrate.WithClassifier(func(resp *http.Response, body []byte) mistralrate.Class {
				mu.Lock()
				defer mu.Unlock()
				_, _ = io.ReadAll(resp.Body)
				seen = append(seen, len(body))
				assert.Equal(t, "/v1/chat/completions", resp.Request.URL.Path)
				clear(body)
				return mistralrate.ClassDefault
			}))
		burst(t, transport, 1)
		assert.Equal(t, long, do(transport, chat(t.Context(), "m")).body)
		assert.Equal(t, []int{5, 64 << 10}, seen)
	})
}

func TestAnErrorEventReachesTheCallerWhileItsStreamStaysOpen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const event = "data: {\"error\":{\"code\":400}}\n\n"
		rest := trickling(io.EOF, time.Hour)
		base, _ := firstThen("text/event-stream", struct {
			io.Reader
			io.Closer
		}{io.MultiReader(strings.NewReader(event), rest), rest}, step{})
		began := time.Now()
		resp, err := mistralrate.NewTransport(base).RoundTrip(chat(t.Context(), "m"))
		require.NoError(t, err)
		_, err = io.ReadFull(resp.Body, make([]byte, len(event)))
		require.NoError(t, errors.Join(err, resp.Body.Close()))
		assert.Zero(t, time.Since(began))
	})
}
