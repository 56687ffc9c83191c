package behaviour_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

func TestAPoolWithATimeoutLosesNothingThatAnEvenPaceWouldServe(t *testing.T) {
	skipIfShort(t)
	stream := func(ctx context.Context, _ int) *http.Request {
		return post(ctx, chatURL, `{"stream":true,`+chatBody("m", strings.Repeat("word", 1000))[1:])
	}
	for name, c := range map[string]struct {
		job
		limits []mistraltest.Limit
	}{
		"4 workers, 15 s":  {job{calls: 180, workers: 4, timeout: 15 * time.Second}, mistraltest.PerMinute(60, 1e9)},
		"4 workers, 30 s":  {job{calls: 180, workers: 4, timeout: 30 * time.Second}, mistraltest.PerMinute(60, 1e9)},
		"10 a minute":      {job{calls: 30, workers: 2, timeout: 30 * time.Second}, mistraltest.PerMinute(10, 1e9)},
		"one worker":       {job{calls: 60, workers: 1, timeout: 10 * time.Second}, mistraltest.PerMinute(20, 1e9)},
		"streams, by size": {job{calls: 90, workers: 4, timeout: 30 * time.Second, request: stream}, mistraltest.PerMinute(1000, 30_000)},
	} {
		for _, start := range []time.Duration{0, 17 * time.Second, 52 * time.Second} {
			for manner, giveUp := range impatience {
				simulate(t, fmt.Sprint(name, ", ", manner, ", from ", start), func(t *testing.T) {
					time.Sleep(start)
					c.giveUp = giveUp
					got, mostLost := c.run(t, mistralrate.NewTransport(takingASecond(c.limits))), 0
					if manner == "a hang-up" {
						mostLost = c.workers * int(time.Minute/c.timeout) // The first window is spent before the timeout is learnt.
					}
					assert.LessOrEqual(t, got.lost, mostLost)
					assert.Less(t, got.took, 200*time.Second)
				})
			}
		}
	}
}

func TestAPoolLosesNothingWhileTheWindowIsUnknown(t *testing.T) {
	skipIfShort(t)
	for law := mistraltest.CalendarFixed; law <= mistraltest.Rolling; law++ {
		for _, format := range []mistraltest.Format{mistraltest.MistralHeaders, mistraltest.GenericHeaders} {
			if format == mistraltest.GenericHeaders && law != mistraltest.CalendarFixed && law != mistraltest.AnchoredFixed {
				continue // Only a fixed window has a reset to state.
			}
			simulate(t, fmt.Sprint("law ", law, ", format ", format), func(t *testing.T) {
				time.Sleep(17 * time.Second)
				server := mistraltest.NewServer(mistraltest.Config{
					Limits: []mistraltest.Limit{{Resource: mistraltest.Requests, Max: 100, Law: law}}, Headers: format, NetworkDelay: 30 * time.Millisecond,
					Reply: func(mistraltest.Call) mistraltest.Reply { return mistraltest.Reply{Duration: 2 * time.Second} },
				})
				assert.Zero(t, job{calls: 300, workers: 12, timeout: 20 * time.Second}.run(t, mistralrate.NewTransport(server)).lost)
			})
		}
	}
}

func TestPacingReleasesACallBeforeNewerOnesPassIt(t *testing.T) {
	skipIfShort(t)
	for _, workers := range []int{160, 190} {
		for _, start := range []time.Duration{0, 25 * time.Second, 50 * time.Second} {
			simulate(t, fmt.Sprint(workers, " workers from ", start), func(t *testing.T) {
				time.Sleep(start)
				server := mistraltest.NewServer(mistraltest.Config{
					Limits: mistraltest.PerMinute(540, 1e9),
					Reply: func(c mistraltest.Call) mistraltest.Reply {
						return mistraltest.Reply{Duration: time.Duration(2000+c.Number*379%4000) * time.Millisecond}
					},
				})
				assert.Zero(t, job{calls: 400, workers: workers, timeout: 30 * time.Second}.run(t, mistralrate.NewTransport(server)).lost)
			})
		}
	}
}

func TestATimeoutOfJustOverAWindowAllowsForItsFading(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(5 * time.Second)
		server := takingASecond([]mistraltest.Limit{{Resource: mistraltest.Requests, Max: 250, Law: mistraltest.CalendarWeighted}})
		assert.Zero(t, job{calls: 400, workers: 80, timeout: 65 * time.Second}.run(t, mistralrate.NewTransport(server)).lost)
	})
}

func TestPacingHoldsNoCallBeyondMaxWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(takingASecond(mistraltest.PerMinute(3, 1e9)), mistralrate.WithMaxWait(5*time.Second))
		assert.Zero(t, job{calls: 3, workers: 1, timeout: 30 * time.Second}.run(t, transport).lost)
	})
}

func TestABurstThatStrandsNobodyGoesAtOnce(t *testing.T) {
	for name, burst := range map[string]job{
		"from a pool": {calls: 100, workers: 20, timeout: 30 * time.Second},
		"all at once": {calls: 140, workers: 140, timeout: 30 * time.Second},
	} {
		simulate(t, name, func(t *testing.T) {
			got := burst.run(t, mistralrate.NewTransport(takingASecond(mistraltest.PerMinute(300, 1e9))))
			assert.Zero(t, got.lost)
			assert.LessOrEqual(t, got.took, 7*time.Second)
		})
	}
}

func TestAPoolLosesItsJobNoFasterThanItsTimeoutsWould(t *testing.T) {
	const workers, timeout = 16, 10 * time.Second
	for name, base := range map[string]func() http.RoundTripper{
		"too many workers": func() http.RoundTripper { return takingASecond(mistraltest.PerMinute(10, 1e9)) },
		"an outage":        func() http.RoundTripper { return script(served, unavailable) },
		"a long wait":      func() http.RoundTripper { return script(served, step{status: 429, headers: "retry-after: 100"}) },
	} {
		simulate(t, name, func(t *testing.T) {
			got := job{calls: 200, workers: workers, timeout: timeout}.run(t, mistralrate.NewTransport(base()))
			assert.Greater(t, got.took, time.Duration(got.lost/workers-2)*timeout*9/10)
		})
	}
}

func TestOnlyALoneCallOrMaxWaitFailsFast(t *testing.T) {
	slow := mistralrate.Limits{RequestsPerSecond: 0.01}
	simulate(t, "a lone call", func(t *testing.T) {
		base := script(step{})
		transport := limited(base, slow)
		burst(t, transport, 1)
		_ = refusal(t, do(transport, chat(within(t, 30*time.Second), "m")).err, mistralrate.ReasonDeadline)
		assert.Zero(t, time.Since(base.began))
	})
	simulate(t, "WithMaxWait", func(t *testing.T) {
		got := job{calls: 50, workers: 4, timeout: 30 * time.Second}.run(t, limited(script(step{}), slow, mistralrate.WithMaxWait(time.Second)))
		assert.Equal(t, 49, got.lost)
		assert.Zero(t, got.took)
	})
}

func TestNobodyTimesOutBesideIdleQuota(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := mistraltest.NewServer(mistraltest.Config{
			Limits: mistraltest.PerMinute(100, 1e9),
			Reply: func(c mistraltest.Call) mistraltest.Reply {
				reply := mistraltest.DefaultReply(c)
				if reply.Duration = 25 * time.Second; c.Texts[0] == "quick" {
					reply.Duration = time.Second
				}
				return reply
			},
		})
		transport := mistralrate.NewTransport(server)
		var calls sync.WaitGroup
		calls.Go(func() { burst(t, transport, 116) })
		time.Sleep(45 * time.Second)
		for range 20 {
			calls.Go(func() { succeed(t, transport, say(within(t, 30*time.Second), "quick")) })
			time.Sleep(time.Second / 4)
		}
		calls.Wait()
	})
}

func TestPythonsReadTimeoutIsADeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := limited(script(step{}), mistralrate.Limits{RequestsPerSecond: 0.01})
		burst(t, transport, 1)
		req := chat(t.Context(), "m")
		req.Header.Set("x-stainless-read-timeout", "20.0")
		_ = refusal(t, do(transport, req).err, mistralrate.ReasonDeadline)
	})
}
