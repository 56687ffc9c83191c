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

	"github.com/mistralrate/mistralrate"
)

// hedging sends two copies of each request at once, and returns the answer to the first.
func hedging(next http.RoundTripper) http.RoundTripper {
	return roundTripFunc(func(req *http.Request) (*http.Response, error) {
		second := req.Clone(req.Context())
		second.Body, _ = req.GetBody()
		var sending sync.WaitGroup
		defer sending.Wait()
		sending.Go(func() { do(next, second) })
		return next.RoundTrip(req)
	})
}

func TestEachCopyOfARequestIsAnAttemptOfItsOwn(t *testing.T) {
	for name, opt := range map[string]mistralrate.Option{"alone": {}, "with fallbacks": toSpare} {
		simulate(t, name, func(t *testing.T) {
			base := failingUntil(3*lag, unavailable)
			throttle := mistralrate.NewThrottle(base, opt)
			burst(t, mistralrate.NewRetry(hedging(throttle)), 20)
			var requests int64
			for _, quota := range throttle.Stats().Quotas {
				requests += quota.Requests
				assert.Zero(t, quota.InFlight)
			}
			assert.Greater(t, len(base.sent()), 40)
			assert.EqualValues(t, len(base.sent()), requests)
		})
	}
}

func TestASideCallUsesNoneOfACallsRetries(t *testing.T) {
	for name, url := range map[string]string{"to another route": host + "/v1/moderations", "to the same route": chatURL} {
		simulate(t, name, func(t *testing.T) {
			chats := script(unavailable, unavailable, served)
			throttle := mistralrate.NewThrottle(roundTripFunc(func(req *http.Request) (*http.Response, error) {
				if req.Header.Get("Side") != "" {
					return script(served).RoundTrip(req)
				}
				return chats.RoundTrip(req)
			}))
			moderating := roundTripFunc(func(req *http.Request) (*http.Response, error) {
				side := post(req.Context(), url, chatBody("guard", "hi"))
				side.Header.Set("Side", "yes")
				succeed(t, throttle, side)
				return throttle.RoundTrip(req)
			})
			got := do(mistralrate.NewRetry(moderating, mistralrate.WithMaxRetries(2)), chat(t.Context(), "m"))
			assert.Equal(t, http.StatusOK, got.status)
			assert.Equal(t, "3", got.header.Get("Mistralrate-Attempts"))
		})
	}
}

func TestASecondThrottleUsesNoneOfACallsRetries(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(unavailable, served)
		succeed(t, mistralrate.NewTransport(mistralrate.NewThrottle(base), mistralrate.WithMaxRetries(1)), chat(t.Context(), "m"))
		assert.Len(t, base.sent(), 2)
	})
}

func TestATransportOverAnotherSendsACallNoMoreOften(t *testing.T) {
	for name, failure := range map[string]step{"resets": {err: io.ErrUnexpectedEOF}, "503s": unavailable, "500s": {status: 500}, "dials": noDial} {
		simulate(t, name, func(t *testing.T) {
			base := script(failure)
			got := do(mistralrate.NewTransport(overAKnownHost(t, base)), chat(t.Context(), "m"))
			attempts := 5
			if failure.status == 500 {
				attempts = 3
			}
			assertLoneAttempts(t, base.sent(), attempts)
			assert.Equal(t, failure.status, got.status)
			assert.Equal(t, failure.err, got.err)
		})
	}
}

func TestALayerBetweenMayTurnAFailureIntoAnAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(unavailable)
		throttle := mistralrate.NewThrottle(base)
		cached := roundTripFunc(func(req *http.Request) (*http.Response, error) {
			do(throttle, req)
			return step{body: "from the cache"}.response(), nil
		})
		assert.Equal(t, "from the cache", do(mistralrate.NewRetry(cached), chat(t.Context(), "m")).body)
		assert.Len(t, base.sent(), 1)
	})
}

func TestALayerBetweenMayReplacePartsOfAResponse(t *testing.T) {
	for name, change := range map[string]func(*http.Request, *http.Response){
		"its request": func(req *http.Request, resp *http.Response) { resp.Request = req },
		"its body": func(_ *http.Request, resp *http.Response) {
			body, _ := io.ReadAll(resp.Body)
			_ = resp.Body.Close()
			resp.Body = io.NopCloser(strings.NewReader(string(body)))
		},
	} {
		simulate(t, name, func(t *testing.T) {
			throttle := mistralrate.NewThrottle(failingUntil(3*time.Minute, unavailable))
			burst(t, mistralrate.NewRetry(roundTripFunc(func(req *http.Request) (*http.Response, error) {
				resp, err := throttle.RoundTrip(req)
				change(req, resp)
				return resp, err
			})), 4)
		})
	}
}

func TestALayerBetweenMayChangeAStatus(t *testing.T) {
	for _, c := range []struct{ from, to, attempts int }{{404, 503, 5}, {200, 503, 5}, {503, 400, 1}, {503, 200, 1}} {
		simulate(t, fmt.Sprint(c), func(t *testing.T) {
			base := script(step{status: c.from, body: "{}"})
			throttle := mistralrate.NewThrottle(base)
			got := do(mistralrate.NewRetry(roundTripFunc(func(req *http.Request) (*http.Response, error) {
				resp, err := throttle.RoundTrip(req)
				resp.StatusCode = c.to
				return resp, err
			})), chat(t.Context(), "m"))
			assert.Equal(t, c.to, got.status)
			assertLoneAttempts(t, base.sent(), c.attempts)
		})
	}
}

func TestALayerBetweenMayTimeEachAttemptOut(t *testing.T) {
	hangs := step{takes: time.Hour}
	for attempts, steps := range map[int][]step{2: {hangs, served}, 5: {hangs}} {
		simulate(t, fmt.Sprint(attempts), func(t *testing.T) {
			base := script(steps...)
			throttle := mistralrate.NewThrottle(base)
			do(mistralrate.NewRetry(roundTripFunc(func(req *http.Request) (*http.Response, error) {
				ctx, cancel := context.WithTimeout(req.Context(), 10*time.Second)
				t.Cleanup(cancel)
				return throttle.RoundTrip(req.WithContext(ctx))
			})), chat(t.Context(), "m"))
			assert.Len(t, base.sent(), attempts)
		})
	}
}

func TestALayerBetweenMayResendAResponsesRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := record(roundTripFunc(func(req *http.Request) (*http.Response, error) {
			resp := overloaded.response()
			if req.Header.Get("Authorization") == "Bearer spare" {
				resp = served.response()
			}
			resp.Request = req
			return resp, nil
		}))
		throttle := mistralrate.NewThrottle(base)
		burst(t, mistralrate.NewRetry(roundTripFunc(func(req *http.Request) (*http.Response, error) {
			resp, _ := throttle.RoundTrip(req)
			_ = resp.Body.Close()
			again := withKey(resp.Request.Clone(resp.Request.Context()), "spare")
			again.Body, _ = again.GetBody()
			return throttle.RoundTrip(again)
		})), 1)
		assert.Len(t, base.sent(), 2)
	})
}

func TestARefusedResendIsNoAttempt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		throttle := mistralrate.NewThrottle(script(unavailable), mistralrate.WithLimits(mistralrate.Limits{RequestsPerSecond: 0.01}), mistralrate.WithMaxWait(time.Second))
		got := do(mistralrate.NewRetry(throttle), chat(t.Context(), "m"))
		assert.Equal(t, http.StatusServiceUnavailable, got.status)
		assert.Empty(t, got.header.Get("Mistralrate-Attempts"))
	})
}
