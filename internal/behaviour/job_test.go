package behaviour_test

import (
	"context"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// A job is a list of calls that a pool of workers takes in order.
type job struct {
	calls, workers int
	bad            func(i int) bool // the input says "bad", and is not expected to be served
	request        func(ctx context.Context, i int) *http.Request
	timeout        time.Duration
	giveUp         func(*http.Request, time.Duration) (*http.Request, func()) // by default, with a deadline
}

// A jobResult counts good inputs only, except in took.
type jobResult struct {
	lost                    int
	took, lastGood, slowest time.Duration
}

func (j job) run(t *testing.T, transports ...http.RoundTripper) (r jobResult) {
	t.Helper()
	var (
		began   = time.Now()
		taken   atomic.Int64
		mu      sync.Mutex
		workers sync.WaitGroup
	)
	for worker := range j.workers {
		workers.Go(func() {
			for i := int(taken.Add(1)) - 1; i < j.calls; i = int(taken.Add(1)) - 1 {
				bad, start := j.bad != nil && j.bad(i), time.Now()
				got := j.send(t.Context(), transports[worker%len(transports)], i, bad)
				mu.Lock()
				if ok := got.status == http.StatusOK && got.err == nil && !strings.Contains(got.body, "error"); ok {
					r.lastGood, r.slowest = time.Since(began), max(r.slowest, time.Since(start))
				} else if !bad {
					r.lost++
				}
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	r.took = time.Since(began)
	return r
}

func (j job) send(ctx context.Context, transport http.RoundTripper, i int, bad bool) outcome {
	req := say(ctx, "good")
	if bad {
		req = say(ctx, "bad")
	} else if j.request != nil {
		req = j.request(ctx, i)
	}
	if j.timeout > 0 {
		giveUp := j.giveUp
		if giveUp == nil {
			giveUp = impatience["a deadline"]
		}
		var done func()
		req, done = giveUp(req, j.timeout)
		defer done()
	}
	return do(transport, req)
}

// failingBadInputs answers the inputs that say "bad" with failure, and serves the rest.
func failingBadInputs(failure step) *recorder {
	return answering(func(body string, _ time.Duration) step {
		if strings.Contains(body, "bad") {
			return failure
		}
		return served
	})
}

func inRow(from, length int) func(int) bool {
	return func(i int) bool { return from <= i && i < from+length }
}

func mean(times []time.Duration) (sum time.Duration) {
	for _, took := range times {
		sum += took
	}
	return sum / time.Duration(len(times))
}
