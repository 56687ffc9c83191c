package behaviour_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

func TestWhatIsRetried(t *testing.T) {
	const many = -1 // It is sent up to 30 times, within 4 minutes.
	for name, c := range map[string]struct {
		answer       step
		safe, unsafe int // attempts
	}{
		"quota":           {step{status: 429, headers: pair("req-minute", 60, 0)}, many, many},
		"no headers":      {step{status: 429}, many, many},
		"capacity":        {step{status: 429, body: `{"code":"3810"}`}, many, many},
		"limit 0":         {step{status: 429, headers: pair("req-minute", 0, 0)}, 1, 1},
		"day spent":       {step{status: 429, headers: pair("web-search-day", 10, 0)}, 1, 1},
		"prompt too long": {step{status: 429, headers: pair("tokens-minute", 2, 2)}, 1, 1},
		"400":             {step{status: 400}, 1, 1},
		"402":             {step{status: 402}, 1, 1},
		"408":             {step{status: 408}, 5, 1},
		"redirect":        {step{status: 307, headers: "location: /elsewhere"}, 1, 1},
		"bad redirect":    {step{status: 302, headers: "location: ::"}, 1, 1},
		"500":             {step{status: 500}, 3, 1},
		"501":             {step{status: 501}, 1, 1},
		"502":             {step{status: 502}, 5, 1},
		"503":             {step{status: 503}, 5, 1},
		"520":             {step{status: 520, body: strings.Repeat("<html>", 50_000)}, 5, 1},
		"failed dial":     {step{err: &net.OpError{Op: "dial", Err: errors.New("refused")}}, 5, 5},
		"reset":           {step{err: &net.OpError{Op: "read", Err: errors.New("reset")}}, 5, 1},
		"bad certificate": {step{err: &tls.CertificateVerificationError{Err: errors.New("expired")}}, 1, 1},
	} {
		for path, attempts := range map[string]int{"/v1/chat/completions": c.safe, "/v1/conversations": c.unsafe, "/v1/batch/jobs": c.unsafe} {
			simulate(t, name+path, func(t *testing.T) {
				base := script(c.answer)
				got := do(overAKnownHost(t, base), post(t.Context(), host+path, chatBody("m", "hi")))
				if attempts == many {
					assertBetween(t, time.Since(base.began), 2*time.Minute, 4*time.Minute)
				} else {
					assertLoneAttempts(t, base.sent(), attempts)
				}
				attempts = len(base.sent())
				assert.Equal(t, c.answer.err, got.err)
				assert.Equal(t, c.answer.status, got.status)
				assert.Equal(t, c.answer.body, got.body)
				if got.err == nil {
					want := c.answer.response()
					if attempts > 1 || got.status == 429 {
						want.Header.Set("X-Should-Retry", "false")
					}
					if attempts > 1 {
						want.Header.Set("Mistralrate-Attempts", strconv.Itoa(attempts))
						want.Header.Set("Mistralrate-Waited", fmt.Sprintf("%.3f", time.Since(base.began).Seconds()))
					}
					assert.Equal(t, want.Header, got.header)
					_ = want.Body.Close()
				}
			})
		}
	}
}

func TestAPromptFarAboveTheLimitIsNotRetriedAndPausesNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{status: 429, headers: pair("tokens-minute", 1000, 971)}, step{})
		transport := mistralrate.NewTransport(base)
		assert.Equal(t, 429, do(transport, say(t.Context(), strings.Repeat("word ", 4000))).status)
		burst(t, transport, 1)
		assert.Equal(t, []time.Duration{0, 0}, base.sent())
	})
}

func TestBackoffDoublesWithJitter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		firsts := map[time.Duration]bool{}
		for range 10 {
			base := script(step{status: 503})
			do(mistralrate.NewRetry(base, mistralrate.WithMaxRetries(70)), chat(t.Context(), "m"))
			sent := base.sent()
			require.Len(t, sent, 71)
			for i := range 70 {
				most := min(time.Second<<min(i, 10), time.Minute)
				assertBetween(t, sent[i+1]-sent[i], most/2, most)
			}
			firsts[sent[1]] = true
		}
		assert.Greater(t, len(firsts), 5)
	})
}

func TestRetryAfter(t *testing.T) {
	const backoff, giveUp = time.Duration(-1), time.Duration(0)
	for value, want := range map[string]time.Duration{
		"7": 7 * time.Second, "0.25": 250 * time.Millisecond, "120": 2 * time.Minute,
		"Sat, 01 Jan 2000 00:00:09 GMT":    9 * time.Second,
		"Saturday, 01-Jan-00 00:00:09 GMT": 9 * time.Second,
		"Sat Jan  1 00:00:09 2000":         9 * time.Second,

		"Sun, 02 Jan 2000 00:00:09 GMT; date: Sun, 02 Jan 2000 00:00:05 GMT": 4 * time.Second,

		"0": backoff, "0.0000001": backoff, "-3": backoff, "soon": backoff, "NaN": backoff, "1.2.3": backoff, "Fri, 31 Dec 1999 00:00:00 GMT": backoff,
		"121": giveUp, "99999999999999999999999": giveUp,
	} {
		simulate(t, value, func(t *testing.T) {
			base := script(step{status: 429, headers: "retry-after: " + value}, step{})
			got := do(mistralrate.NewTransport(base), chat(t.Context(), "m"))
			switch took := time.Since(base.began); want {
			case giveUp:
				assert.Equal(t, 429, got.status)
				assert.Zero(t, took)
			case backoff:
				assertBetween(t, took, time.Second/2, time.Second)
			default:
				assert.Equal(t, want, took)
			}
		})
	}
}

func TestAWaitPastTheDeadlineReturnsTheResponseAtOnce(t *testing.T) {
	for name, headers := range map[string]string{"Retry-After": "retry-after: 30", "the quota": pair("req-minute", 60, 0)} {
		simulate(t, name, func(t *testing.T) {
			base := script(step{status: 429, headers: headers, body: "why"})
			assert.Equal(t, "why", do(mistralrate.NewTransport(base), chat(within(t, 10*time.Second), "m")).body)
			assert.Zero(t, time.Since(base.began))
		})
	}
}

func TestARefusedResendReturnsTheLastResponse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{status: 429, headers: pair("req-minute", 60, 0), body: "why"})
		assert.Equal(t, "why", do(mistralrate.NewTransport(base, mistralrate.WithMaxWait(time.Second)), chat(t.Context(), "m")).body)
		assert.Len(t, base.sent(), 1)
	})
}

func TestCancellingEndsABackoff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Millisecond, cancel)
		base := script(step{status: 503})
		assert.Equal(t, context.Canceled, do(mistralrate.NewTransport(base), chat(ctx, "m")).err)
		assert.Equal(t, time.Millisecond, time.Since(base.began))
	})
}

func TestAStalledErrorBodyDoesNotStallTheRetry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stalled, _ := io.Pipe()
		answers := []*http.Response{{StatusCode: http.StatusTooManyRequests, Body: stalled}, {StatusCode: http.StatusOK, Body: http.NoBody}}
		start := time.Now()
		succeed(t, mistralrate.NewTransport(roundTripFunc(func(*http.Request) (resp *http.Response, _ error) {
			resp, answers = answers[0], answers[1:]
			return resp, nil
		})), chat(t.Context(), "m"))
		assert.LessOrEqual(t, time.Since(start), 2*time.Second)
	})
}

func TestALoneCallOutlastsAWindowThatHasNoHeaders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(mistraltest.NewServer(mistraltest.Config{Limits: mistraltest.PerMinute(1, 1e6), Headers: mistraltest.NoHeaders}))
		burst(t, transport, 1)
		burst(t, transport, 1)
	})
}

func TestATinyRetryAfterCausesNoFlood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{status: 429, body: `{"code":"3505"}`, headers: "retry-after: 0.02"})
		do(mistralrate.NewTransport(base), chat(t.Context(), "m"))
		assert.Less(t, len(base.sent()), 150)
	})
}
