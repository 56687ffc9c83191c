package behaviour_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
)

// failingAShare answers that share of attempts with failure, and serves the rest.
func failingAShare(share float64, failure step) *recorder {
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(1, 2))
	return answering(func(string, time.Duration) step {
		mu.Lock()
		defer mu.Unlock()
		if random.Float64() < share {
			return failure
		}
		return served
	})
}

func TestSlowAnswersAreNoOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := served
		slow.takes = 90 * time.Second
		base := script(slow, slow, slow, step{status: 429, takes: lag}, slow)
		got := job{calls: 100, workers: 100}.run(t, mistralrate.NewTransport(base, mistralrate.WithMaxOutage(time.Minute)))
		assert.Zero(t, got.lost)
	})
}

func TestAnAttemptThatHungWhileOthersWereServedIsRetried(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(served, step{status: 504, takes: 2 * time.Minute}, served)
		got := job{calls: 200, workers: 2}.run(t, mistralrate.NewTransport(base, mistralrate.WithMaxOutage(time.Minute)))
		assert.Zero(t, got.lost)
		assert.Len(t, base.sent(), 201)
	})
}

func TestABatchEndsSoonAfterItsLastGoodCall(t *testing.T) {
	for name, failure := range map[string]step{"503": unavailable, "500": {status: 500, takes: lag}, "502": {status: 502, takes: lag}} {
		simulate(t, name, func(t *testing.T) {
			oneInTen := job{calls: 200, workers: 16, bad: func(i int) bool { return i%10 == 9 }}
			got := oneInTen.run(t, mistralrate.NewTransport(failingBadInputs(failure)))
			assert.Zero(t, got.lost)
			assert.Less(t, got.took-got.lastGood, 90*time.Second)
		})
	}
}

func TestASequentialCallerLosesTwoCallsToAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := answering(func(_ string, at time.Duration) step {
			if time.Hour < at && at < time.Hour+3*time.Minute {
				return unavailable
			}
			return served
		})
		assert.LessOrEqual(t, job{calls: 3700, workers: 1}.run(t, mistralrate.NewTransport(base)).lost, 2)
	})
}

func TestCallsOutlastBadLuck(t *testing.T) {
	skipIfShort(t)
	for name, c := range map[string]struct {
		failure  step
		share    float64
		mostLost int
	}{
		"80% 500s":     {step{status: 500, takes: lag}, 0.8, 30},
		"half 503s":    {unavailable, 0.5, 3},
		"60% capacity": {overloaded, 0.6, 0},
	} {
		simulate(t, name, func(t *testing.T) {
			got := job{calls: 600, workers: 16}.run(t, mistralrate.NewTransport(failingAShare(c.share, c.failure)))
			assert.LessOrEqual(t, got.lost, c.mostLost)
		})
	}
}

func TestQuickFailuresAreNotBlamedBeforeSlowAnswersCome(t *testing.T) {
	skipIfShort(t)
	synctest.Test(t, func(t *testing.T) {
		flaky := failingAShare(0.8, step{status: 500, takes: lag})
		slowWhenServed := roundTripFunc(func(req *http.Request) (*http.Response, error) {
			resp, err := flaky.RoundTrip(req)
			if err == nil && resp.StatusCode == http.StatusOK {
				time.Sleep(5 * time.Second)
			}
			return resp, err
		})
		const lostByFiveAttempts = 197
		assert.Less(t, job{calls: 600, workers: 600}.run(t, mistralrate.NewTransport(slowWhenServed)).lost, lostByFiveAttempts/2)
	})
}

func TestReplicasOutlastALackOfCapacityAsOneProcessDoes(t *testing.T) {
	skipIfShort(t)
	simulate(t, "8 replicas", func(t *testing.T) {
		base, store := failingAShare(0.6, overloaded), mistralrate.WithStore(&fakeStore{})
		replicas := make([]http.RoundTripper, 8)
		for i := range replicas {
			replicas[i] = mistralrate.NewTransport(base, store)
		}
		got := job{calls: 400, workers: 8}.run(t, replicas...)
		assert.Zero(t, got.lost)
	})
}

func TestARowOfBadInputsLosesNoGoodCall(t *testing.T) {
	for _, c := range []struct {
		status, length, workers int
		mostDelay               time.Duration
	}{
		{500, 5, 1, 45 * time.Second}, {500, 8, 4, 270 * time.Second}, {500, 16, 16, 270 * time.Second},
		{500, 60, 1, 7 * time.Minute}, {500, 60, 16, 330 * time.Second}, {502, 16, 16, 11 * time.Minute},
	} {
		simulate(t, fmt.Sprintf("%+v", c), func(t *testing.T) {
			row := job{calls: 200, workers: c.workers, bad: inRow(100, c.length)}
			got := row.run(t, mistralrate.NewTransport(failingBadInputs(step{status: c.status, takes: lag})))
			assert.Zero(t, got.lost)
			assert.Less(t, got.took-time.Duration((200-c.length)/c.workers)*served.takes, c.mostDelay)
		})
	}
}

func TestProbesThatExpireDoNotHideARecovery(t *testing.T) {
	for _, deadline := range []time.Duration{30 * time.Second, 36 * time.Second, 42 * time.Second} {
		simulate(t, deadline.String(), func(t *testing.T) {
			const gap = 100 * time.Millisecond
			outage := deadline + time.Second
			lost := arrivals(overAKnownHost(t, failingUntil(outage, noDial)), 800, gap, func() context.Context { return within(t, deadline) })
			assert.Less(t, time.Duration(lost)*gap, 15*time.Second)
		})
	}
}
