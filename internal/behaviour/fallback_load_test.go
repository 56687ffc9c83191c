package behaviour_test

import (
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
)

func TestACallMovesWhenItsModelAsksForAWaitPastItsDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := byModel(map[string]step{"m": {status: 429, headers: "retry-after: 45"}})
		succeed(t, mistralrate.NewTransport(base, toSpare), chat(within(t, 30*time.Second), "m"))
		assert.Equal(t, []string{"m", "spare"}, models(base))
	})
}

func TestCallsKeepTheirOrderInAFallbacksQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(byModel(map[string]step{"m": unavailable}), toSpare, mistralrate.WithModelLimits("spare", oneASecond))
		got := job{calls: 900, workers: 64}.run(t, transport)
		assert.Zero(t, got.lost)
		assert.Less(t, got.slowest, 80*time.Second)
	})
}

func TestWaitingForEveryModelCostsAboutWhatWaitingForOneDoes(t *testing.T) {
	skipIfShort(t)
	prompt := strings.Repeat("word ", 20_000)
	measure := func(opt mistralrate.Option) (allocated uint64, spans int) {
		synctest.Test(t, func(t *testing.T) {
			began, requests := time.Now(), make([]*http.Request, 200)
			for i := range requests {
				requests[i] = say(t.Context(), prompt)
			}
			tracer, recorded := tracing(t)
			transport := mistralrate.NewTransport(roundTripFunc(func(req *http.Request) (*http.Response, error) {
				_ = req.Body.Close()
				if time.Sleep(lag); time.Since(began) < 5*time.Minute {
					return unavailable.response(), nil
				}
				return served.response(), nil
			}), opt, tracer)
			var calls sync.WaitGroup
			for _, req := range requests {
				calls.Go(func() { succeed(t, transport, req) })
			}
			time.Sleep(time.Second)
			before := heap().TotalAlloc
			calls.Wait()
			allocated, spans = heap().TotalAlloc-before, len(recorded.Ended())
		})
		return allocated, spans
	}
	allocatedAlone, spansAlone := measure(mistralrate.Option{})
	allocated, spans := measure(toSpare)
	assert.Less(t, allocated, 2*allocatedAlone)
	assert.Less(t, spans, 2*spansAlone)
}

func TestFallbacksLeaveACallItsRetries(t *testing.T) {
	for name, spare := range map[string]step{"down": unavailable, "slow to fail": {status: 504, takes: time.Minute}, "rejecting": {status: 400}} {
		simulate(t, name, func(t *testing.T) {
			var failures atomic.Int32
			base := answering(func(body string, _ time.Duration) step {
				switch {
				case strings.Contains(body, "spare"):
					return spare
				case failures.Add(1) <= 4:
					return unavailable
				}
				return served
			})
			succeed(t, mistralrate.NewTransport(base, toSpare), chat(t.Context(), "m"))
			assert.Less(t, time.Since(base.began), 90*time.Second)
		})
	}
}

func TestAFallbackDoesNotProlongABadInput(t *testing.T) {
	took := map[bool]time.Duration{}
	for fallback, opt := range map[bool]mistralrate.Option{false: {}, true: toSpare} {
		synctest.Test(t, func(t *testing.T) {
			someBad := job{calls: 300, workers: 3, bad: func(i int) bool { return i%20 == 5 }}
			took[fallback] = someBad.run(t, mistralrate.NewTransport(failingBadInputs(unavailable), opt)).took
		})
	}
	assert.Less(t, took[true], took[false]*3/2)
}

func TestBadInputsDoNotWaitForAFallbackThatIsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(failingBadInputs(unavailable), toSpare)
		var calls sync.WaitGroup
		for range 40 {
			calls.Go(func() {
				began := time.Now()
				assert.Equal(t, http.StatusServiceUnavailable, do(transport, say(t.Context(), "bad")).status)
				assert.Less(t, time.Since(began), time.Minute)
			})
			burst(t, transport, 3)
			time.Sleep(100 * time.Millisecond)
		}
		burst(t, transport, 1)
		calls.Wait()
	})
}

func TestAThrottleAloneWaitsForAFallbackThatIsPaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		burst(t, mistralrate.NewThrottle(byModel(map[string]step{"m": unavailable}), toSpare, mistralrate.WithModelLimits("spare", oneASecond)), 10)
	})
}
