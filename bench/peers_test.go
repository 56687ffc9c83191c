package bench

import (
	"net/http"
	"time"

	"github.com/failsafe-go/failsafe-go/failsafehttp"
	"github.com/hashicorp/go-retryablehttp"
	"golang.org/x/time/rate"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/internal/sim"
	"github.com/mistralrate/mistralrate/mistraltest"
)

type contender struct {
	name   string
	client sim.Client
}

var (
	ours = contender{"mistralrate", func(base http.RoundTripper, _ sim.Load) http.RoundTripper {
		return labelled(mistralrate.NewTransport(base))
	}}
	informed = contender{"Informed", sim.Informed}
)

// labelled tells transport the priority and the tenant of each call.
func labelled(transport *mistralrate.Transport) http.RoundTripper {
	return roundTripFunc(func(req *http.Request) (*http.Response, error) {
		if p := sim.Priority(req); p != 0 {
			req = req.WithContext(mistralrate.ContextWithPriority(req.Context(), mistralrate.Priority(p)))
		}
		if tenant := sim.Tenant(req); tenant != "" {
			req = req.WithContext(mistralrate.ContextWithTenant(req.Context(), tenant))
		}
		return transport.RoundTrip(req)
	})
}

// peers keep go-retryablehttp's backoff, from 1 s doubling to 30 s. Plain and Told keep its 4 retries too.
var peers = []contender{
	{"Plain", func(base http.RoundTripper, _ sim.Load) http.RoundTripper { return plain(base) }},
	{"20 retries", func(base http.RoundTripper, _ sim.Load) http.RoundTripper { return persistent(base) }},
	{"Told", func(base http.RoundTripper, l sim.Load) http.RoundTripper { return plain(told(base, l.Limits)) }},
}

// On the steady backlog, the peers retry 5 times, from 1 s doubling to 60 s. The one with 20 retries is the same as above.
var steadyPeers = []contender{
	{"go-retryablehttp", func(base http.RoundTripper, _ sim.Load) http.RoundTripper { return retrying(base) }},
	{"go-retryablehttp, 20 retries", func(base http.RoundTripper, _ sim.Load) http.RoundTripper { return persistent(base) }},
	{"failsafe-go", func(base http.RoundTripper, _ sim.Load) http.RoundTripper {
		policy := failsafehttp.NewRetryPolicyBuilder().WithMaxRetries(5).WithBackoff(time.Second, time.Minute).WithJitterFactor(0.25).ReturnLastFailure().Build()
		return failsafehttp.NewRoundTripper(base, policy)
	}},
	{"x/time/rate, told the limits", func(base http.RoundTripper, l sim.Load) http.RoundTripper { return retrying(told(base, l.Limits)) }},
}

func plain(base http.RoundTripper) *retryablehttp.RoundTripper {
	client := retryablehttp.NewClient()
	client.HTTPClient = &http.Client{Transport: base}
	client.Logger = nil
	return &retryablehttp.RoundTripper{Client: client}
}

// persistent keeps retrying for about eight minutes.
func persistent(base http.RoundTripper) http.RoundTripper {
	transport := plain(base)
	transport.Client.RetryMax = 20
	return transport
}

func retrying(base http.RoundTripper) http.RoundTripper {
	transport := plain(base)
	transport.Client.RetryMax = 5
	transport.Client.RetryWaitMax = time.Minute
	return transport
}

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }

// told paces evenly at the limits that hold at the start. It takes a call to
// cost a token for every four bytes, and 250 for its completion, which is the steady
// backlog's true mean. It takes a document to have the mean of 150 pages.
func told(base http.RoundTripper, limits []mistraltest.Limit) http.RoundTripper {
	for _, l := range limits {
		next := base
		burst := 1
		if l.Resource != mistraltest.Requests {
			burst = int(l.Max)
		}
		limiter := rate.NewLimiter(rate.Limit(float64(l.Max)/l.Window.Seconds()), burst)
		limiter.AllowN(time.Now(), burst-1) // a full bucket would pass twice the limit at first
		base = roundTripFunc(func(req *http.Request) (*http.Response, error) {
			cost := int(req.ContentLength)/4 + 250
			if l.Resource == mistraltest.Pages {
				cost = 150
			}
			if err := limiter.WaitN(req.Context(), min(burst, cost)); err != nil {
				return nil, err
			}
			return next.RoundTrip(req)
		})
	}
	return base
}
