package behaviour_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
)

func TestCallsMoveOnce429sHaveOutlastedAWindow(t *testing.T) {
	for name, failure := range map[string]step{
		"bare":          {status: 429, takes: lag},
		"a spent limit": {status: 429, headers: pair("req-minute", 60, 0), takes: lag},
	} {
		for with, opt := range map[string]mistralrate.Option{"": {}, ", with two retries": mistralrate.WithMaxRetries(2)} {
			for _, workers := range []int{1, 4, 40} {
				simulate(t, fmt.Sprint(name, with, ", ", workers), func(t *testing.T) {
					got := job{calls: 40, workers: workers}.run(t, mistralrate.NewTransport(byModel(map[string]step{"m": failure}), toSpare, opt))
					assert.Zero(t, got.lost)
					const twoWindows = 2*time.Minute + 5*time.Second
					assert.Less(t, got.took, twoWindows+time.Duration(40/workers)*served.takes)
				})
			}
		}
	}
	simulate(t, "and not before", func(t *testing.T) {
		base := failingUntil(25*time.Second, step{status: 429, takes: lag})
		burst(t, mistralrate.NewTransport(base, toSpare), 10)
		assert.NotContains(t, models(base), "spare")
	})
}

func TestACallMovesFromAModelThatThePlanLacks(t *testing.T) {
	for name, c := range map[string]struct {
		answer step
		moves  bool
	}{
		"not in the tier":       {step{status: 403, body: `{"object":"error","type":"tier_not_allowed","code":"1910"}`}, true},
		"withdrawn":             {step{status: 400, body: `{"object":"error","type":"invalid_model","code":"1500"}`}, true},
		"unknown to a gateway":  {step{status: 404, body: `{"error":{"type":"invalid_request_error","code":"model_not_found"}}`}, true},
		"forbidden content":     {step{status: 403, body: `{"object":"error","type":"guardrail_violation"}`}, false},
		"a prompt that says so": {step{status: 400, body: `{"message":"cannot parse: invalid_model","type":"invalid_request_error"}`}, false},
	} {
		for _, layers := range []string{"whole", "throttle"} {
			simulate(t, name+", "+layers, func(t *testing.T) {
				logger, log := logging()
				base := byModel(map[string]step{"m": c.answer})
				got := do(constructors[layers](base, toSpare, logger), chat(t.Context(), "m"))
				if !c.moves {
					assert.Equal(t, c.answer.status, got.status)
					assert.Equal(t, []string{"m"}, models(base))
					return
				}
				assert.Equal(t, http.StatusOK, got.status)
				assert.Equal(t, []string{"m", "spare"}, models(base))
				assert.Contains(t, log.String(), `level=WARN msg="mistralrate: falling back" model=m to=spare reason=no_model`)
				assert.NotContains(t, log.String(), "retrying")
			})
		}
	}
	lacking := step{status: 404, body: `{"error":{"code":"model_not_found"}}`}
	simulate(t, "and is retried on the fallback", func(t *testing.T) {
		base := script(lacking, unavailable, served)
		burst(t, mistralrate.NewTransport(base, toSpare), 1)
		assert.Equal(t, []string{"m", "spare", "spare"}, models(base))
	})
	simulate(t, "but with no fallback it hears at once", func(t *testing.T) {
		base := script(lacking)
		assert.Equal(t, lacking.body, do(mistralrate.NewTransport(base), chat(t.Context(), "m")).body)
		assert.Len(t, base.sent(), 1)
	})
}

func TestACallThatAFallbackHasFailedIsNeverSaidNotToHaveBeenSent(t *testing.T) {
	closed := step{status: 429, headers: pair("req-minute", 0, 0)}
	for name, spare := range map[string]step{"a 400": {status: 400, body: "why"}, "a 502": {status: 502, body: "why"}, "a closed quota": closed} {
		simulate(t, name, func(t *testing.T) {
			transport := mistralrate.NewTransport(byModel(map[string]step{"m": closed, "spare": spare}), toSpare)
			do(transport, post(t.Context(), host+"/v1/embeddings", `{"model":"m","input":"a"}`)) // This closes the quota.
			got := do(transport, chat(t.Context(), "m"))
			assert.Equal(t, spare.status, got.status, "error: %v", got.err)
			assert.Equal(t, spare.body, got.body)
			assert.Equal(t, "spare", got.header.Get("Mistralrate-Model"))
		})
	}
}

// Each waiter that wakes allocates a timer, so allocations show the work that a pause costs.
func TestShortPausesCostNoMoreInALongQueue(t *testing.T) {
	skipIfShort(t)
	allocationsPerCall := func(calls int) (perCall float64) {
		synctest.Test(t, func(t *testing.T) {
			var attempts atomic.Int32
			base := answering(func(body string, _ time.Duration) step {
				if !strings.Contains(body, "spare") && attempts.Add(1)%8 == 0 {
					return step{status: 503, headers: "retry-after-ms: 200", takes: lag}
				}
				return served
			})
			before := heap().Mallocs
			burst(t, limited(base, mistralrate.Limits{RequestsPerSecond: 10}, toSpare), calls)
			perCall = float64(heap().Mallocs-before) / float64(calls)
		})
		return perCall
	}
	assert.Less(t, allocationsPerCall(3000), 1.2*allocationsPerCall(300))
}

func TestAModelThatThePlanLacksIsLeftAloneForAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := byModel(map[string]step{"m": {status: 403, body: `{"type":"tier_not_allowed"}`}})
		transport := mistralrate.NewTransport(base, toSpare, mistralrate.WithModelLimits("m", mistralrate.FreeTier()))
		got := job{calls: 100, workers: 8}.run(t, transport)
		assert.Zero(t, got.lost)
		assert.Less(t, got.took, 15*time.Second)
		assert.Len(t, base.sent(), 101)
	})
}

func TestTheOnlyUsableModelIsRetriedHoweverSlowlyItFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := answering(func(body string, at time.Duration) step {
			if !strings.Contains(body, "spare") {
				return step{status: 403, body: `{"type":"tier_not_allowed"}`}
			}
			if at < 5*time.Second {
				return step{status: 504, takes: 9 * time.Second}
			}
			return served
		})
		burst(t, mistralrate.NewTransport(base, toSpare), 8)
	})
}

func TestACallMovesAfterThreeFailuresOfUnknownEffect(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := byModel(map[string]step{"m": {status: 502}})
		burst(t, mistralrate.NewTransport(base, toSpare), 1)
		assert.Equal(t, []string{"m", "m", "m", "spare"}, models(base))
	})
}

func TestCallsDoNotWaitOutAPauseOfMinutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := byModel(map[string]step{"m": {status: 429, headers: "retry-after: 600"}})
		assert.Equal(t, 10*served.takes, job{calls: 10, workers: 1}.run(t, mistralrate.NewTransport(base, toSpare)).took)
	})
}
