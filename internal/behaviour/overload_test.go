package behaviour_test

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// The ways in which a caller gives up after d.
var impatience = map[string]func(req *http.Request, d time.Duration) (*http.Request, func()){
	"a deadline": func(req *http.Request, d time.Duration) (*http.Request, func()) {
		ctx, cancel := context.WithTimeout(req.Context(), d)
		return req.WithContext(ctx), cancel
	},
	"a hang-up": hangUpAfter,
}

func hangUpAfter(req *http.Request, d time.Duration) (*http.Request, func()) {
	ctx, cancel := context.WithCancel(req.Context())
	timer := time.AfterFunc(d, cancel)
	return req.WithContext(ctx), func() { timer.Stop(); cancel() }
}

func TestTheQuotaGoesToCallsThatCanFinish(t *testing.T) {
	for name, giveUp := range impatience {
		simulate(t, name, func(t *testing.T) {
			base := script(step{takes: 4 * time.Second})
			transport := limited(base, oneASecond)
			var (
				calls    sync.WaitGroup
				answered atomic.Int32
				mu       sync.Mutex
				patient  []int
			)
			for i := range 600 {
				calls.Go(func() {
					req, done := giveUp(chat(t.Context(), "m"), 20*time.Second)
					defer done()
					if do(transport, req).err == nil {
						answered.Add(1)
					}
				})
				if i%50 == 0 {
					calls.Go(func() {
						began := time.Now()
						succeed(t, transport, chat(t.Context(), "m"))
						assert.Less(t, time.Since(began), 30*time.Second)
						answered.Add(1)
						mu.Lock()
						defer mu.Unlock()
						patient = append(patient, i)
					})
				}
				time.Sleep(time.Second / 2)
			}
			calls.Wait()
			assert.Greater(t, float64(answered.Load()), 0.95*float64(len(base.sent())))
			assert.Greater(t, len(base.sent()), 300)
			assert.True(t, slices.IsSorted(patient))
			quota := onlyQuota(t, transport)
			assert.EqualValues(t, 612, quota.Requests+quota.Refused+quota.Abandoned)
		})
	}
}

func TestAWindowIsNotSpentOnCallsThatHaveLostTheirChance(t *testing.T) {
	skipIfShort(t)
	for name, giveUp := range impatience {
		simulate(t, name, func(t *testing.T) {
			const quota, minutes = 60, 12
			transport := mistralrate.NewTransport(mistraltest.NewServer(mistraltest.Config{
				Limits: mistraltest.PerMinute(quota, 1e9),
				Reply: func(c mistraltest.Call) mistraltest.Reply {
					reply := mistraltest.DefaultReply(c)
					reply.Duration = time.Duration(15+c.Number%10) * time.Second
					return reply
				},
			}))
			var (
				calls    sync.WaitGroup
				answered atomic.Int32
			)
			for range 2 * quota * minutes {
				calls.Go(func() {
					req, done := giveUp(chat(t.Context(), "m"), 30*time.Second)
					defer done()
					if got := do(transport, req); got.err == nil && got.status == http.StatusOK {
						answered.Add(1)
					}
				})
				time.Sleep(time.Minute / (2 * quota))
			}
			succeed(t, transport, chat(t.Context(), "m"))
			calls.Wait()
			assert.Greater(t, float64(answered.Load()), 0.9*quota*minutes)
		})
	}
}

func TestCallersWhoCameTogetherKeepTheirOrderWhenSomeLeave(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{takes: 3 * time.Second})
		leaving, leave := context.WithCancel(t.Context())
		time.AfterFunc(10500*time.Millisecond, leave)
		logger, log := logging()
		enqueue(limited(base, oneASecond, logger), slices.Concat(repeat(t.Context(), 0, 30), repeat(leaving, 0, 8), repeat(t.Context(), 0, 5))).Wait()
		assert.Len(t, base.sent(), 35)
		assert.True(t, slices.IsSorted(order(base)))
		assert.Equal(t, 8, strings.Count(log.String(), "caller left the queue"))
	})
}

func TestACallThatNeedNotQueueIsSentHoweverShortItsDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(script(step{takes: time.Minute}, step{}))
		burst(t, transport, 1)
		succeed(t, transport, chat(within(t, time.Millisecond), "m"))
	})
}

func TestATimeoutInAHeaderIsADeadline(t *testing.T) {
	for header, refused := range map[string]bool{"5": true, "0.5": true, "600": false, "0": false, "soon": false} {
		simulate(t, header, func(t *testing.T) {
			transport := limited(script(step{}), mistralrate.Limits{RequestsPerSecond: 0.1})
			burst(t, transport, 1)
			req, began := chat(t.Context(), "m"), time.Now()
			req.Header.Set("X-Stainless-Timeout", header)
			if got := do(transport, req); refused {
				_ = refusal(t, got.err, mistralrate.ReasonDeadline)
				assert.Zero(t, time.Since(began))
			} else {
				assert.NoError(t, got.err)
			}
		})
	}
}

func TestALowPriorityDeadlineCountsOnItsTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{})
		transport := limited(base, oneASecond)
		calls := enqueue(transport, repeat(t.Context(), 0, 101))
		low := func(d time.Duration) *http.Request {
			return chat(mistralrate.ContextWithPriority(within(t, d), mistralrate.PriorityLow), "m")
		}
		assert.Equal(t, 10*time.Second, refusal(t, do(transport, low(5*time.Second)).err, mistralrate.ReasonDeadline).Wait)
		succeed(t, transport, low(time.Minute))
		assert.Equal(t, 10*time.Second, time.Since(base.began))
		calls.Wait()
	})
}

func say(ctx context.Context, text string) *http.Request {
	return post(ctx, chatURL, chatBody("m", text))
}

func hangUp(transport http.RoundTripper, req *http.Request, d time.Duration) {
	req, done := hangUpAfter(req, d)
	defer done()
	do(transport, req)
}

func TestALoneCallerWhoHasStayedIsServedThroughAStore(t *testing.T) {
	simulate(t, "", func(t *testing.T) {
		store := &fakeStore{}
		store.lag.Store(int64(100 * time.Millisecond))
		var failed atomic.Bool
		failing := make(chan struct{})
		base := answering(func(body string, at time.Duration) step {
			switch {
			case at < time.Second:
				return step{status: 429, headers: "Retry-After: 25"}
			case strings.Contains(body, "patient") && !failed.Swap(true):
				close(failing)
				return step{status: 503, takes: 17 * time.Second}
			}
			return step{takes: 4 * time.Second}
		})
		transport := mistralrate.NewTransport(base, mistralrate.WithStore(store), mistralrate.WithBackoff(time.Millisecond, time.Millisecond))
		var calls sync.WaitGroup
		calls.Go(func() { succeed(t, transport, say(t.Context(), "first")) })
		time.Sleep(time.Second)
		for range 4 {
			calls.Go(func() { hangUp(transport, say(t.Context(), "leaver"), 20*time.Second) })
		}
		calls.Wait()
		time.Sleep(time.Second)
		calls.Go(func() {
			<-failing
			time.Sleep(17*time.Second + 150*time.Millisecond)
			succeed(t, transport, say(t.Context(), "other"))
		})
		began := time.Now()
		req, done := hangUpAfter(say(t.Context(), "patient"), 24*time.Hour)
		defer done()
		got := do(transport, req)
		assert.Less(t, time.Since(began), time.Minute, got.err)
		calls.Wait()
	})
}

func TestTheNextCallGoesWhenTheHeadHangsUp(t *testing.T) {
	simulate(t, "", func(t *testing.T) {
		base := script(costing(8000), costing(10))
		transport := limited(base, mistralrate.Limits{TokensPerMinute: 10_000})
		succeed(t, transport, say(t.Context(), "first"))
		big := func() *http.Request { return say(t.Context(), strings.Repeat("word ", 5000)) }
		var calls sync.WaitGroup
		for _, age := range []time.Duration{3, 5, 7} {
			calls.Go(func() { hangUp(transport, big(), age*time.Second) })
		}
		calls.Wait()
		calls.Go(func() { hangUp(transport, big(), 6*time.Second) })
		time.Sleep(5 * time.Second)
		began := time.Now()
		succeed(t, transport, post(t.Context(), chatURL, `{"model":"m","max_tokens":5,"messages":[]}`))
		assert.Less(t, time.Since(began), 3*time.Second)
		calls.Wait()
	})
}

func TestNoQuotaIsSavedWhenNobodyIsComing(t *testing.T) {
	simulate(t, "", func(t *testing.T) {
		base := answering(func(body string, _ time.Duration) step {
			if strings.Contains(body, "essay") {
				return step{takes: 28 * time.Second}
			}
			return step{takes: time.Second}
		})
		transport := limited(base, oneASecond)
		succeed(t, transport, say(t.Context(), "essay"))
		var calls sync.WaitGroup
		var lost atomic.Int32
		for range 20 {
			calls.Go(func() {
				if do(transport, say(within(t, 30*time.Second), "quick")).err != nil {
					lost.Add(1)
				}
			})
			time.Sleep(200 * time.Millisecond)
		}
		calls.Wait()
		assert.Zero(t, lost.Load(), "sent at %v", base.sent())
	})
}
