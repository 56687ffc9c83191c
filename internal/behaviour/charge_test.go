package behaviour_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

// dialling is a real transport whose connections are pipes to serve.
func dialling(serve func(net.Conn)) *http.Transport {
	return &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
		near, far := net.Pipe()
		go func() {
			serve(far)
			_ = far.Close()
		}()
		return near, nil
	}}
}

func withKey(req *http.Request, key string) *http.Request {
	req.Header.Set("Authorization", "Bearer "+key)
	return req
}

// afterOneServed serves the first call, for two tokens, and leaves the others to base.
func afterOneServed(base http.RoundTripper) http.RoundTripper {
	next := http.RoundTripper(script(costing(2)))
	return roundTripFunc(func(req *http.Request) (*http.Response, error) {
		defer func() { next = base }()
		return next.RoundTrip(req)
	})
}

func TestWhatAnUnansweredAttemptIsCharged(t *testing.T) {
	stall := func(net.Conn) { time.Sleep(time.Minute) }
	hangingDial := func() *http.Transport {
		return &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
			time.Sleep(time.Minute)
			return nil, io.EOF
		}}
	}
	readAll := func(conn net.Conn) {
		if req, err := http.ReadRequest(bufio.NewReader(conn)); err == nil {
			_, _ = io.Copy(io.Discard, req.Body)
		}
	}
	for name, c := range map[string]struct {
		base    http.RoundTripper
		key     string
		charged bool
	}{
		"the dial hangs":                           {hangingDial(), "good", false},
		"the upload stalls":                        {dialling(stall), "good", false},
		"a base reads it, and then its dial hangs": {record(hangingDial()), "good", false},
		"a base with no trace never reads it": {roundTripFunc(func(req *http.Request) (*http.Response, error) {
			<-req.Context().Done()
			return nil, req.Context().Err()
		}), "good", false},
		"a made-up key hangs up": {script(step{status: 401, takes: time.Minute}), "bad", false},
		"the server is down":     {script(step{status: 502}), "good", false},

		"the caller hangs up":   {script(step{takes: time.Minute}), "good", true},
		"the connection breaks": {dialling(readAll), "good", true},
		"a new key's breaks":    {dialling(readAll), "new", true},
		"a gateway gives up":    {script(step{status: 504}), "good", true},
	} {
		simulate(t, name, func(t *testing.T) {
			const budget = 1_000_000
			transport := mistralrate.NewThrottle(afterOneServed(c.base), mistralrate.WithMonthlyBudget(budget))
			succeed(t, transport, withKey(chat(t.Context(), "other"), "good"))
			got := do(transport, withKey(post(within(t, time.Second), chatURL, chatBody("m", strings.Repeat("word", 10_000))), c.key))
			require.NotEqual(t, http.StatusOK, got.status)

			stats := transport.Stats()
			if c.charged {
				assert.InEpsilon(t, 10_000, stats.MonthTokens, 0.3)
			} else {
				assert.EqualValues(t, 2, stats.MonthTokens)
			}
			assert.InDelta(t, budget-stats.MonthTokens, stats.Budget.Remaining, 0)
			time.Sleep(time.Minute)
		})
	}
}

func TestAKeyThatMeetsALongSilenceIsValid(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(script(step{takes: time.Hour}))
		do(transport, withKey(chat(within(t, 30*time.Second), "m"), "new"))
		assert.Positive(t, transport.Stats().MonthTokens)
	})
}

func TestGuessesDoNotSpendTheMonth(t *testing.T) {
	timeout := step{status: 504, takes: lag}
	simulate(t, "in an outage", func(t *testing.T) {
		transport := mistralrate.NewTransport(failingUntil(5*time.Minute, timeout))
		burst(t, transport, 50)
		assert.Less(t, transport.Stats().MonthTokens, int64(50+15)*300)
	})
	simulate(t, "at what a file holds", func(t *testing.T) {
		const body = `{"model":"m","messages":[{"content":[{"type":"file","file_id":"%s"}]}]}`
		transport := mistralrate.NewTransport(script(step{body: `{"usage":{"prompt_tokens":60000,"total_tokens":60000}}`}, timeout))
		do(transport, post(t.Context(), chatURL, fmt.Sprintf(body, "large")))
		do(transport, post(t.Context(), chatURL, fmt.Sprintf(body, "small")))
		assert.Less(t, transport.Stats().MonthTokens, int64(62_000))
	})
}

func TestAnotherServicesCallsAreNotCharged(t *testing.T) {
	for path, body := range map[string]string{"/api/conversations/7": `{"messages":["hi"]}`, "/api/cars/7/classifications": `{"model":"Focus"}`} {
		simulate(t, path, func(t *testing.T) {
			base := script(step{status: 504}, step{})
			transport := mistralrate.NewTransport(base)
			assert.Equal(t, 504, do(transport, post(t.Context(), host+path, body)).status)
			succeed(t, transport, post(t.Context(), host+path, body))
			assert.Zero(t, transport.Stats().MonthTokens)
		})
	}
}

func TestARevokedKeyStopsSpending(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewThrottle(script(costing(2), step{status: 401}, step{status: 401, takes: time.Minute}))
		for range 3 {
			do(transport, withKey(chat(within(t, time.Second), "m"), "key"))
		}
		assert.EqualValues(t, 2, transport.Stats().MonthTokens)
	})
}

func TestAStreamThatIsCutShortIsChargedForWhatItBrought(t *testing.T) {
	for event, url := range map[string]string{
		`data: {"choices":[{"index":0,"delta":{"content":"word "},"finish_reason":null}]}`:          chatURL,
		`data: {"choices":[{"delta":{"content":" \u043a\u043e\u0442\u043e\u0440\u044b\u0435"}}]}`:   chatURL,
		`data: {"choices":[{"delta":{"tool_calls":[{"function":{"arguments":"word"}}]}}]}`:          chatURL,
		"event: message.output.delta\n" + `data: {"type":"message.output.delta","content":"word "}`: host + "/v1/conversations",
		`data: {"type":"transcription.text.delta","text":"word "}`:                                  host + "/v1/audio/transcriptions",
	} {
		event += "\n\n"
		transport := mistralrate.NewTransport(script(step{headers: "content-type: text/event-stream", body: strings.Repeat(event, 9000)}))
		resp, err := transport.RoundTrip(post(t.Context(), url, `{"model":"m","stream":true}`))
		require.NoError(t, err)
		_, err = io.CopyN(io.Discard, resp.Body, int64(7000*len(event)))
		require.NoError(t, err)
		require.NoError(t, resp.Body.Close())
		assert.InDelta(t, 7000, transport.Stats().MonthTokens, 20, event)
	}
}

func TestWhateverIsCountedIsLimited(t *testing.T) {
	priced := step{headers: "x-ratelimit-tokens-query-cost: 60"}
	for path, answer := range map[string]step{
		"/v1/audio/transcriptions": costing(60), "/v1/ocr": costing(60), "/v1/audio/speech": priced, "/v1/unheard/of": priced,
	} {
		for name, limit := range map[string]mistralrate.Option{
			"budget": mistralrate.WithMonthlyBudget(100), "quota": mistralrate.WithLimits(mistralrate.Limits{TokensPerMonth: 100}),
		} {
			simulate(t, name+path, func(t *testing.T) {
				transport := mistralrate.NewTransport(script(answer), limit)
				for range 2 {
					succeed(t, transport, post(t.Context(), host+path, `{"model":"m"}`))
				}
				_ = refusal(t, do(transport, post(t.Context(), host+path, `{"model":"m"}`)).err, mistralrate.ReasonMonthSpent)
				assert.EqualValues(t, 120, transport.Stats().MonthTokens)
			})
		}
	}
}

func TestASpentBudgetStopsOnlyWhatCostsTokens(t *testing.T) {
	transport := mistralrate.NewTransport(script(costing(100), step{}), mistralrate.WithMonthlyBudget(100))
	succeed(t, transport, chat(t.Context(), "m"))
	_ = refusal(t, do(transport, post(t.Context(), host+"/v1/audio/transcriptions", `{"model":"v"}`)).err, mistralrate.ReasonMonthSpent)
	succeed(t, transport, post(t.Context(), host+"/v1/ocr", `{"model":"o"}`))
	succeed(t, transport, post(t.Context(), host+"/v1/files", "file"))
}

func get(ctx context.Context, url string) *http.Request {
	req := post(ctx, url, "")
	req.Method = http.MethodGet
	return req
}

func TestRoutesThatRunNoModelDoNotHoldOneAnotherUp(t *testing.T) {
	for name, c := range map[string]struct {
		first step
		next  string
	}{
		"open streams":  {step{headers: "content-type: text/event-stream"}, "/v1/workflows/executions/1/signals"},
		"slow to start": {step{takes: time.Hour}, "/v1/connectors"},
	} {
		simulate(t, name, func(t *testing.T) {
			transport := limited(script(c.first, c.first, step{}), mistralrate.Limits{MaxConcurrent: 2})
			for i := range 2 {
				go transport.RoundTrip(get(t.Context(), fmt.Sprintf("%s/v1/workflows/executions/%d/stream", host, i))) //nolint:errcheck // It stays open.
			}
			synctest.Wait()
			succeed(t, transport, post(within(t, time.Second), host+c.next, "{}"))
		})
	}
}

func TestAWebSocketHoldsItsModelsSlotUntilItCloses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider, spans := tracing(t)
		transport := limited(dialling(func(conn net.Conn) {
			in := bufio.NewReader(conn)
			_, _ = http.ReadRequest(in)
			_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
			_, _ = io.Copy(conn, in)
		}), mistralrate.Limits{MaxConcurrent: 1}, provider)
		open := func() (*http.Response, error) {
			req := get(within(t, time.Second), host+"/v1/audio/transcriptions/realtime?model=voxtral")
			req.Header = http.Header{"Connection": {"Upgrade"}, "Upgrade": {"websocket"}}
			return transport.RoundTrip(req)
		}
		resp, err := open()
		require.NoError(t, err)
		time.Sleep(time.Minute) // beyond the handshake's deadline
		_, err = open()         //nolint:bodyclose // It gets no slot.
		require.Error(t, err)

		const done = `{"type":"transcription.done","usage":{"total_tokens":40}}`
		_, err = io.WriteString(resp.Body.(io.Writer), done)
		require.NoError(t, err)
		echo, err := io.ReadAll(io.LimitReader(resp.Body, int64(len(done))))
		require.NoError(t, err)
		assert.JSONEq(t, done, string(echo))
		assert.Equal(t, 1, onlyQuota(t, transport).InFlight)

		require.NoError(t, resp.Body.Close())
		q := onlyQuota(t, transport)
		assert.Equal(t, []any{"voxtral", 0, int64(40)}, []any{q.Model, q.InFlight, q.MonthTokens})
		assert.Equal(t, "transcription voxtral", last(spans).Name())
	})
}
