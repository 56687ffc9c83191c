package behaviour_test

import (
	"bytes"
	"compress/flate"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

const (
	wordEvent        = `data: {"choices":[{"delta":{"content":"word"},"finish_reason":null}]}` + "\n\n"
	stopEvent        = `data: {"choices":[{"delta":{},"finish_reason":"stop"}]}` + "\n\n"
	doneEvent        = "data: [DONE]\n\n"
	conversationDone = `data: {"type":"conversation.response.done"}` + "\n\n"
)

// endingIn is a body whose connection ends in err after text.
func endingIn(text string, err error) io.ReadCloser {
	return io.NopCloser(io.MultiReader(strings.NewReader(text), iotest.ErrReader(err)))
}

func TestTheSpanStatsAndLogAgreeOnHowAnAnswerEnded(t *testing.T) {
	const (
		json        = "application/json"
		failedEvent = `data: {"choices":[{"finish_reason":"error"}]}` + "\n\n"
	)
	large := `{"text":"` + strings.Repeat("a", 2<<20)
	for name, c := range map[string]struct {
		contentType, body string
		end               error
		errorType, logged string
	}{
		"a whole stream":              {sse, wordEvent + stopEvent + doneEvent, io.EOF, "", ""},
		"a stream with no [DONE]":     {sse, wordEvent + stopEvent, io.EOF, "", ""},
		"a break after [DONE]":        {sse, wordEvent + doneEvent, io.ErrClosedPipe, "", ""},
		"a break after the JSON":      {json, `{"choices":[]}`, io.ErrClosedPipe, "", ""},
		"Mistral's error event":       {sse, wordEvent + `data: {"object":"error","message":"secret"}` + "\n\n", io.EOF, "stream_error", "an error in the answer"},
		"a gateway's error event":     {sse, wordEvent + `data: {"error":{"code":503}}` + "\n\n" + doneEvent, io.EOF, "stream_error", "an error in the answer"},
		"a stream's failed choice":    {sse, wordEvent + failedEvent + doneEvent, io.EOF, "stream_error", "an error in the answer"},
		"the same in its first event": {sse, failedEvent + doneEvent, io.EOF, "stream_error", "an error in the answer"},
		"an answer's failed choice":   {json, `{"choices":[{"finish_reason":"error"}]}`, io.EOF, "stream_error", "an error in the answer"},
		"a stream that just stops":    {sse, wordEvent + wordEvent, io.EOF, "unfinished", "an unfinished answer"},
		"a stream that breaks":        {sse, wordEvent, io.ErrClosedPipe, "broken_answer", "a broken answer"},
		"a large answer that breaks":  {json, large, io.ErrClosedPipe, "broken_answer", "a broken answer"},
	} {
		simulate(t, name, func(t *testing.T) {
			tracer, spans := tracing(t)
			logger, log := logging()
			base, attempts := firstThen(c.contentType, endingIn(c.body, c.end), step{})
			transport := mistralrate.NewTransport(base, tracer, logger)
			got := do(transport, chat(t.Context(), "m"))

			assert.True(t, got.body == c.body, "the body has changed") //nolint:testifylint // A diff would be 2 MB.
			assert.Equal(t, c.logged == "a broken answer", got.err != nil)
			assert.EqualValues(t, 1, attempts.Load())
			assert.Equal(t, c.errorType, texts(last(spans).Attributes())["error.type"])
			failures := 0
			if c.errorType != "" {
				failures = 1
				assert.Contains(t, log.String(), `error="`+c.logged+`"`)
			}
			assert.EqualValues(t, failures, onlyQuota(t, transport).Failed)
			assert.Equal(t, failures, strings.Count(log.String(), "call failed"))
			assert.NotContains(t, log.String(), "secret")
		})
	}
}

func TestABreakBeforeTheStatedLengthIsAFailedCall(t *testing.T) {
	transport := mistralrate.NewTransport(roundTripFunc(func(*http.Request) (*http.Response, error) {
		return &http.Response{StatusCode: http.StatusOK, ContentLength: 3, Body: endingIn("{}", io.ErrUnexpectedEOF)}, nil
	}))
	require.ErrorIs(t, do(transport, chat(t.Context(), "m")).err, io.ErrUnexpectedEOF)
	assert.EqualValues(t, 1, onlyQuota(t, transport).Failed)
}

func TestACallerWhoLeavesAStream(t *testing.T) {
	for name, c := range map[string]struct {
		events    string
		timesOut  bool
		errorType string
		failed    int64
	}{
		"cancels after the finish":    {wordEvent + stopEvent, false, "", 0},
		"times out after the finish":  {wordEvent + stopEvent, true, "", 0},
		"cancels before the finish":   {wordEvent, false, "canceled", 0},
		"times out before the finish": {wordEvent, true, "timeout", 1},
	} {
		simulate(t, name, func(t *testing.T) {
			tracer, spans := tracing(t)
			base, _ := firstThen(sse, endingIn(c.events, io.ErrClosedPipe), step{})
			transport := mistralrate.NewTransport(base, tracer)
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			resp, err := transport.RoundTrip(chat(ctx, "m")) //nolint:bodyclose // The caller walks away.
			require.NoError(t, err)
			_, err = io.ReadFull(resp.Body, make([]byte, len(c.events)))
			require.NoError(t, err)
			if c.timesOut {
				time.Sleep(time.Minute)
			}
			synctest.Wait()
			cancel()
			synctest.Wait()
			assert.Equal(t, c.errorType, texts(last(spans).Attributes())["error.type"])
			assert.Equal(t, c.failed, onlyQuota(t, transport).Failed)
		})
	}
}

func TestAnAnswerThatIsClosedUnreadIsChargedItsUsage(t *testing.T) {
	answer := costing(8000)
	for name, answer := range map[string]step{
		"plain":      answer,
		"compressed": {headers: "content-encoding: deflate", body: deflated(answer.body)},
	} {
		simulate(t, name, func(t *testing.T) {
			base := script(answer)
			transport := mistralrate.NewTransport(base, mistralrate.WithMonthlyBudget(10_000))
			for range 38 {
				if resp, err := transport.RoundTrip(post(t.Context(), chatURL, `{"model":"m","max_tokens":1}`)); err == nil {
					require.NoError(t, resp.Body.Close())
				}
			}
			assert.Len(t, base.sent(), 2)
			assert.EqualValues(t, 16_000, transport.Stats().MonthTokens)
		})
	}
}

func deflated(text string) string {
	var packed bytes.Buffer
	w, _ := flate.NewWriter(&packed, flate.DefaultCompression)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return packed.String()
}

func TestTheTimeToTheFirstChunkIsWhenItCame(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tracer, spans := tracing(t)
		events := trickling(io.EOF, time.Second)
		base, _ := firstThen(sse, io.NopCloser(io.MultiReader(strings.NewReader(": wait\n\n"), events)), step{})
		resp, err := mistralrate.NewTransport(base, tracer).RoundTrip(chat(t.Context(), "m"))
		require.NoError(t, err)
		time.Sleep(5 * time.Second)
		_, err = io.ReadAll(resp.Body)
		require.NoError(t, err)
		require.NoError(t, resp.Body.Close())
		assert.Equal(t, "1", texts(last(spans).Attributes())["gen_ai.response.time_to_first_chunk"])
	})
}

func TestCachedTokensAreFreeUnderEveryName(t *testing.T) {
	for _, cached := range []string{
		`"num_cached_tokens":90`,
		`"prompt_token_details":{"cached_tokens":90}`,
		`"prompt_tokens_details":{"cached_tokens":90}`,
		`"num_cached_tokens":90,"prompt_tokens_details":{"cached_tokens":90},"prompt_token_details":null`,
	} {
		transport := mistralrate.NewTransport(script(step{body: `{"usage":{"prompt_tokens":100,"total_tokens":105,` + cached + `}}`}))
		succeed(t, transport, chat(t.Context(), "m"))
		assert.EqualValues(t, 15, transport.Stats().MonthTokens, cached)
	}
}

func TestAnOddAnswerIsNoFailure(t *testing.T) {
	good := costing(7).body
	for name, answer := range map[string]step{
		"one newline":         {headers: "content-type: text/plain", body: "\n"},
		"bare deflate":        {headers: asJSON + "; content-encoding: deflate", body: deflated(good)},
		"a stale gzip header": {headers: asJSON + "; content-encoding: gzip", body: good},
		"an unknown encoding": {headers: asEvents + "; content-encoding: zstd", body: "\x28\xb5\x2f\xfd"},
	} {
		simulate(t, name, func(t *testing.T) {
			base := script(answer)
			transport := mistralrate.NewTransport(base)
			assert.Equal(t, answer.body, do(transport, chat(t.Context(), "m")).body)
			assert.Len(t, base.sent(), 1)
			assert.Zero(t, onlyQuota(t, transport).Failed)
		})
	}
}

func TestAnAnswerThatTheBaseCannotInflateIsSentOnce(t *testing.T) {
	var attempts atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		attempts.Add(1)
		w.Header().Set("Content-Encoding", "gzip")
		_, _ = io.WriteString(w, costing(7).body)
	}))
	defer server.Close()
	got := do(mistralrate.NewTransport(server.Client().Transport), post(t.Context(), server.URL+"/v1/chat/completions", chatBody("m", "hi")))
	require.ErrorContains(t, got.err, "gzip: invalid header")
	assert.EqualValues(t, 1, attempts.Load())
}

// packets yields at most a packet's worth with each read.
type packets struct{ io.Reader }

func (r packets) Read(p []byte) (int, error) { return r.Reader.Read(p[:min(len(p), 1400)]) }

// BenchmarkFirstEvent in package wire has the time.
func TestALargeFirstEventIsNotCopiedAtEveryRead(t *testing.T) {
	events := `data: {"text":"` + strings.Repeat("word ", 200_000) + `","usage":{"total_tokens":7}}` + "\n\n"
	base, _ := firstThen(sse, io.NopCloser(packets{strings.NewReader(events)}), step{})
	transport := mistralrate.NewTransport(base)
	assertAllocatesLittle(t, func() { assert.Len(t, do(transport, chat(t.Context(), "m")).body, len(events)) })
	assert.EqualValues(t, 7, transport.Stats().MonthTokens)
}
