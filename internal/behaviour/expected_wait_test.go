package behaviour_test

import (
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// expectedWaits sends 100 calls at once, and reads the expected wait every 5 s while
// any is queued. It also returns for how many seconds the queue stood.
func expectedWaits(t *testing.T, transport *mistralrate.Transport) (bySecond map[int]float64, stood int) {
	t.Helper()
	const interval = 5
	var job sync.WaitGroup
	defer job.Wait()
	job.Go(func() { burst(t, transport, 100) })
	bySecond = map[int]float64{}
	for second := interval; ; second += interval {
		time.Sleep(interval * time.Second)
		synctest.Wait() // A window may open at this very moment.
		quota := onlyQuota(t, transport)
		if quota.Queued == 0 {
			return bySecond, second
		}
		bySecond[second] = quota.ExpectedWaitSeconds
	}
}

func TestTheExpectedWaitIsWithinAFactorOfTwo(t *testing.T) {
	server := func(takes time.Duration, config mistraltest.Config) http.RoundTripper {
		config.Reply = func(mistraltest.Call) mistraltest.Reply {
			return mistraltest.Reply{Text: "a", PromptTokens: 10, CompletionTokens: 990, Duration: takes}
		}
		return mistraltest.NewServer(config)
	}
	for name, newTransport := range map[string]func(takes time.Duration) *mistralrate.Transport{
		"configured tokens": func(takes time.Duration) *mistralrate.Transport {
			return limited(server(takes, mistraltest.Config{}), mistralrate.Limits{TokensPerMinute: 10_000})
		},
		"learnt tokens": func(takes time.Duration) *mistralrate.Transport {
			return mistralrate.NewTransport(server(takes, mistraltest.Config{Limits: mistraltest.PerMinute(1000, 10_000)}))
		},
		"inferred requests": func(takes time.Duration) *mistralrate.Transport {
			return mistralrate.NewTransport(withoutHeaders(server(takes, mistraltest.Config{Limits: mistraltest.PerMinute(10, 1e6)})))
		},
	} {
		for _, takes := range []time.Duration{0, 3 * time.Second} {
			simulate(t, name+", "+takes.String(), func(t *testing.T) {
				expected, stood := expectedWaits(t, newTransport(takes))
				assert.NotEmpty(t, expected)
				for second, wait := range expected {
					assert.Positive(t, wait, "at %d s", second)
					if left := float64(stood - second); left > 60 { // The last window may open at any moment.
						assert.GreaterOrEqual(t, wait, left/2, "at %d s", second)
						assert.LessOrEqual(t, wait, left*2, "at %d s", second)
					}
				}
			})
		}
	}
}

func TestAQueueThatHasNotMovedExpectsToWaitAsLongAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := limited(script(step{takes: time.Minute}), mistralrate.Limits{MaxConcurrent: 1})
		var job sync.WaitGroup
		defer job.Wait()
		job.Go(func() { burst(t, transport, 2) })
		time.Sleep(20 * time.Second)
		assert.InDelta(t, 20, onlyQuota(t, transport).ExpectedWaitSeconds, 1)
	})
}

// withoutHeaders hides the limits that base names.
func withoutHeaders(base http.RoundTripper) http.RoundTripper {
	return roundTripFunc(func(req *http.Request) (*http.Response, error) {
		resp, err := base.RoundTrip(req)
		if err == nil {
			resp.Header = http.Header{"Content-Type": resp.Header["Content-Type"]}
		}
		return resp, err
	})
}
