package behaviour_test

import (
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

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
			single, nested := script(failure), script(failure)
			want := do(mistralrate.NewTransport(single), chat(t.Context(), "m"))
			got := do(mistralrate.NewTransport(mistralrate.NewTransport(nested)), chat(t.Context(), "m"))
			assert.Len(t, nested.sent(), len(single.sent()))
			assert.Equal(t, want.status, got.status)
			assert.Equal(t, want.err, got.err)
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

func TestALayerBetweenMayReplaceAFailuresBody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		throttle := mistralrate.NewThrottle(script(overloaded, served))
		dumping := roundTripFunc(func(req *http.Request) (*http.Response, error) {
			resp, err := throttle.RoundTrip(req)
			body, _ := io.ReadAll(resp.Body)
			_ = resp.Body.Close()
			resp.Body = io.NopCloser(strings.NewReader(string(body)))
			return resp, err
		})
		succeed(t, mistralrate.NewRetry(dumping), chat(t.Context(), "m"))
	})
}
