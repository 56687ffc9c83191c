package behaviour_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

const lag = 50 * time.Millisecond

var (
	served      = step{headers: pair("req-minute", 1e6, 1e6), takes: time.Second}
	unavailable = step{status: 503, takes: lag}
	overloaded  = step{status: 429, body: `{"code":"3505"}`, takes: lag}
	noDial      = step{err: &net.OpError{Op: "dial", Err: errors.New("refused")}, takes: lag}
)

// answering is a base that chooses each step from the request's body and the time since it was made.
func answering(choose func(body string, at time.Duration) step) *recorder {
	began := time.Now()
	return record(roundTripFunc(func(req *http.Request) (*http.Response, error) {
		body, _ := io.ReadAll(req.Body)
		return script(choose(string(body), time.Since(began))).RoundTrip(req)
	}))
}

func failingUntil(end time.Duration, failure step) *recorder {
	return answering(func(_ string, at time.Duration) step {
		if at < end {
			return failure
		}
		return served
	})
}

// crowd makes n calls at once, and returns how each ended.
func crowd(ctx context.Context, transport http.RoundTripper, n int) []outcome {
	outcomes := make([]outcome, n)
	var calls sync.WaitGroup
	for i := range n {
		calls.Go(func() { outcomes[i] = do(transport, chat(ctx, "m")) })
	}
	calls.Wait()
	return outcomes
}

func countBefore(times []time.Duration, end time.Duration) int {
	n, _ := slices.BinarySearch(times, end)
	return n
}

func TestAnOutageOfAnyKindLosesNoCall(t *testing.T) {
	const outage = 3 * time.Minute
	for name, failure := range map[string]step{
		"503": unavailable, "capacity": overloaded, "dials": noDial, "500": {status: 500, takes: lag}, "502": {status: 502, takes: lag},
		"resets": {err: io.ErrUnexpectedEOF, takes: lag}, "instant 503": {status: 503},
	} {
		for _, calls := range []int{16, 300} {
			simulate(t, fmt.Sprint(name, ", ", calls), func(t *testing.T) {
				base := failingUntil(outage, failure)
				burst(t, overAKnownHost(t, base), calls)
				assert.LessOrEqual(t, countBefore(base.sent(), outage), 100)
				assert.Less(t, time.Since(base.began), outage+12*time.Second)
			})
		}
	}
	simulate(t, "three calls", func(t *testing.T) { burst(t, mistralrate.NewTransport(failingUntil(outage, unavailable)), 3) })
}

// arrivals makes n calls a gap apart, each with a context of its own, and returns how many were lost.
func arrivals(transport http.RoundTripper, n int, gap time.Duration, ctx func() context.Context) int {
	var (
		calls sync.WaitGroup
		lost  atomic.Int32
	)
	for range n {
		req := chat(ctx(), "m")
		calls.Go(func() {
			if do(transport, req).status != http.StatusOK {
				lost.Add(1)
			}
		})
		time.Sleep(gap)
	}
	calls.Wait()
	return int(lost.Load())
}

func TestShortSpellsLoseNoCallWithADeadline(t *testing.T) {
	for name, c := range map[string]struct{ up, down, deadline time.Duration }{
		"a blip":   {20 * time.Second, 2 * time.Second, 6 * time.Second},
		"flapping": {4 * time.Second, 4 * time.Second, 40 * time.Second},
	} {
		simulate(t, name, func(t *testing.T) {
			transport := mistralrate.NewTransport(answering(func(_ string, at time.Duration) step {
				if at%(c.up+c.down) >= c.up {
					return unavailable
				}
				return served
			}), mistralrate.WithBackoff(time.Second, time.Second))
			assert.Zero(t, arrivals(transport, 400, time.Second/10, func() context.Context { return within(t, c.deadline) }))
		})
	}
}

func TestA429ThatNamesNoLimitBesideOneThatIsKnown(t *testing.T) {
	skipIfShort(t)
	bare := step{status: 429, takes: lag}
	simulate(t, "is bad luck, if it is alone", func(t *testing.T) {
		var attempts atomic.Int32
		transport := mistralrate.NewTransport(answering(func(string, time.Duration) step {
			if attempts.Add(1)%20 == 0 {
				return bare
			}
			return served
		}))
		assert.Zero(t, arrivals(transport, 1500, time.Second/5, func() context.Context { return within(t, 30*time.Second) }))
	})
	simulate(t, "is a hidden limit, if it is not", func(t *testing.T) {
		var perSecond [1000]atomic.Int32
		base := answering(func(_ string, at time.Duration) step {
			if perSecond[at/time.Second].Add(1) > 5 {
				return bare
			}
			return served
		})
		transport := mistralrate.NewTransport(base)
		var workers sync.WaitGroup
		for range 20 {
			workers.Go(func() {
				for range 50 {
					burst(t, transport, 1)
				}
			})
		}
		workers.Wait()
		assert.Less(t, len(base.sent()), 1100)
	})
}

func TestSlowFailuresAreAnOutageToo(t *testing.T) {
	for _, takes := range []time.Duration{10 * time.Second, time.Minute} {
		simulate(t, takes.String(), func(t *testing.T) {
			base := answering(func(_ string, at time.Duration) step {
				if time.Minute < at && at < 4*time.Minute {
					return step{status: 504, takes: takes}
				}
				return served
			})
			assert.Zero(t, arrivals(mistralrate.NewTransport(base), 300, time.Second, t.Context))
			assert.Less(t, len(base.sent()), 300+100)
		})
	}
}

func TestA500IsNotTheInputsFaultWhenOthersGetItToo(t *testing.T) {
	broken := step{status: 500, takes: lag}
	simulate(t, "nobody is served", func(t *testing.T) { burst(t, mistralrate.NewTransport(failingUntil(7*time.Second, broken)), 4) })
	simulate(t, "another's has passed", func(t *testing.T) {
		transport := mistralrate.NewTransport(script(broken, served, broken, broken, broken, broken, served))
		burst(t, transport, 1)
		burst(t, transport, 1)
	})
}

func TestABadInputWithARetryAfterHoldsOthersOnlyOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(failingBadInputs(step{status: 503, headers: "retry-after: 20", takes: lag}))
		burst(t, transport, 5)
		var bad sync.WaitGroup
		defer bad.Wait()
		bad.Go(func() { do(transport, say(t.Context(), "bad")) })
		time.Sleep(time.Second)
		assert.Less(t, job{calls: 5, workers: 5}.run(t, transport).took, 25*time.Second)
	})
}

func TestSlowFailuresAreProbedGently(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := noDial
		slow.takes = 30 * time.Second
		base := failingUntil(5*time.Minute, slow)
		burst(t, overAKnownHost(t, base, mistralrate.WithLimits(oneASecond)), 400)
		sent := base.sent()
		during := countBefore(sent, 5*time.Minute)
		assert.Less(t, during, 100)
		assert.Less(t, sent[during], 5*time.Minute+13*time.Second)
	})
}

func TestAnOutageIsSharedThroughAStore(t *testing.T) {
	skipIfShort(t)
	synctest.Test(t, func(t *testing.T) {
		base, shared := failingUntil(3*time.Minute, unavailable), mistralrate.WithStore(&fakeStore{})
		var replicas sync.WaitGroup
		for range 6 {
			replicas.Go(func() { burst(t, mistralrate.NewTransport(base, shared), 15) })
		}
		replicas.Wait()
		assert.Less(t, countBefore(base.sent(), 3*time.Minute), 60)
	})
}

func TestAnOutageShows(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider, spans := tracing(t)
		meters, collect := metering(t)
		logger, log := logging()
		transport := mistralrate.NewTransport(failingUntil(time.Minute, unavailable), provider, meters, logger)
		var calls sync.WaitGroup
		calls.Go(func() { burst(t, transport, 40) })
		time.Sleep(30 * time.Second)
		quota := onlyQuota(t, transport)
		assert.Equal(t, "outage", quota.PauseCause)
		assert.Equal(t, "outage", quota.WaitingFor)
		assert.True(t, quota.PausedUntil.After(time.Now()))
		assert.Contains(t, fmt.Sprint(collect()), "mistralrate.quota.paused")
		calls.Wait()

		assert.Empty(t, onlyQuota(t, transport).PauseCause)
		assert.Greater(t, onlyQuota(t, transport).WaitSeconds, 40*30.0)
		assert.Equal(t, 1, strings.Count(log.String(), `quota paused" model=m cause=outage answer="status 503"`))
		assert.Equal(t, 1, strings.Count(log.String(), "quota resumed"))
		var names []string
		for _, span := range spans.Ended() {
			names = append(names, span.Name())
		}
		assert.Contains(t, names, "queue outage")
	})
}

func TestRetriesOfACallThatAloneFails(t *testing.T) {
	quick := served
	quick.takes = 200 * time.Millisecond
	for name, c := range map[string]struct {
		failure  step
		opt      mistralrate.Option
		attempts int
	}{
		"did no work":      {overloaded, mistralrate.Option{}, 30},
		"may have worked":  {step{status: 504}, mistralrate.Option{}, 5},
		"blames the input": {step{status: 500}, mistralrate.Option{}, 3},
		"an explicit cap":  {overloaded, mistralrate.WithMaxRetries(5), 6},
		"takes minutes":    {step{status: 504, takes: 2 * time.Minute}, mistralrate.Option{}, 5},
	} {
		simulate(t, name, func(t *testing.T) {
			var attempts atomic.Int32
			transport := mistralrate.NewTransport(answering(func(body string, _ time.Duration) step {
				if strings.Contains(body, "unlucky") {
					attempts.Add(1)
					return c.failure
				}
				return quick
			}), c.opt)
			ctx, stop := context.WithCancel(t.Context())
			var others sync.WaitGroup
			others.Go(func() {
				for ctx.Err() == nil {
					began := time.Now()
					do(transport, chat(ctx, "m"))
					assert.LessOrEqual(t, time.Since(began), quick.takes, "nobody else is held")
				}
			})
			got := do(transport, post(t.Context(), chatURL, chatBody("m", "unlucky")))
			stop()
			others.Wait()
			assert.Equal(t, c.failure.status, got.status)
			assert.EqualValues(t, c.attempts, attempts.Load())
		})
	}
}

func TestInputsThatAlwaysFailHoldNobodyForLong(t *testing.T) {
	for name, c := range map[string]struct {
		bad  int
		key  string
		most time.Duration
	}{
		"a couple":       {2, "", 0},
		"a few":          {8, "", 8 * time.Second},
		"many":           {50, "", 17 * time.Second},
		"on another key": {50, "other", 0},
	} {
		for _, status := range []int{500, 503} {
			simulate(t, fmt.Sprint(name, ", ", status), func(t *testing.T) {
				transport := mistralrate.NewTransport(answering(func(body string, _ time.Duration) step {
					if strings.Contains(body, "hi") {
						return step{status: status, takes: lag}
					}
					return served
				}))
				var bad sync.WaitGroup
				bad.Go(func() { crowd(t.Context(), transport, c.bad) })
				for range 4 {
					time.Sleep(9 * time.Second)
					req, began := post(t.Context(), chatURL, chatBody("m", "good")), time.Now()
					req.Header.Set("Authorization", c.key)
					succeed(t, transport, req)
					assert.LessOrEqual(t, time.Since(began), served.takes+c.most)
				}
				bad.Wait()
			})
		}
	}
}

func TestACallThatMetAnOutageAloneIsNotBlamedForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(failingUntil(150*time.Second, unavailable))
		var first sync.WaitGroup
		first.Go(func() { succeed(t, transport, chat(t.Context(), "m")) })
		time.Sleep(5 * time.Second)
		burst(t, transport, 8)
		first.Wait()
	})
}

func TestAnOpenStreamTellsOfTheBadLuckThatItHad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		failures := map[string]int{chatBody("m", "stream"): 4, chatBody("m", "unlucky"): 8}
		transport := mistralrate.NewTransport(answering(func(body string, _ time.Duration) step {
			mu.Lock()
			defer mu.Unlock()
			if failures[body]--; failures[body] >= 0 {
				return unavailable
			}
			return step{headers: served.headers + "content-type: text/event-stream", body: "data: {}\n\n"}
		}), mistralrate.WithBackoff(10*time.Millisecond, time.Second))
		stream, err := transport.RoundTrip(say(t.Context(), "stream"))
		require.NoError(t, err)
		defer func() { _ = stream.Body.Close() }()

		var calls sync.WaitGroup
		calls.Go(func() { succeed(t, transport, say(t.Context(), "unlucky")) })
		for range 3 {
			time.Sleep(300 * time.Millisecond)
			succeed(t, transport, say(t.Context(), "lucky"))
		}
		calls.Wait()
	})
}

// Bad inputs gather, since they keep their workers longest, until no good call is left to show that the server is up.
func TestWorkersThatAllHoldBadInputsGetThroughThem(t *testing.T) {
	skipIfShort(t)
	for name, flakeEvery := range map[string]int32{"alone": math.MaxInt32, "beside passing failures": 50} {
		simulate(t, name, func(t *testing.T) {
			var attempts, taken atomic.Int32
			base := answering(func(body string, _ time.Duration) step {
				if strings.Contains(body, "bad") || attempts.Add(1)%flakeEvery == 0 {
					return unavailable
				}
				return served
			})
			transport := mistralrate.NewTransport(base)
			var workers sync.WaitGroup
			for worker := range uint64(32) {
				workers.Go(func() {
					for random := rand.New(rand.NewPCG(worker, 0)); taken.Add(1) <= 1500; {
						if random.IntN(10) == 0 {
							do(transport, say(t.Context(), "bad"))
						} else {
							succeed(t, transport, say(t.Context(), "good"))
						}
					}
				})
			}
			workers.Wait()
			assert.Less(t, time.Since(base.began), 20*time.Minute)
		})
	}
}

func TestAServerThatNeverRecovers(t *testing.T) {
	for name, failure := range map[string]step{
		"bare 429s": {status: 429, takes: lag}, "spent 429s": {status: 429, headers: pair("req-minute", 60, 0), takes: lag},
		"Retry-After": {status: 429, headers: "retry-after: 100", takes: lag}, "capacity": overloaded, "503s": unavailable, "dials": noDial,
	} {
		for longest, opt := range map[time.Duration]mistralrate.Option{10 * time.Minute: {}, 2 * time.Minute: mistralrate.WithMaxOutage(2 * time.Minute)} {
			simulate(t, fmt.Sprint(name, " for ", longest), func(t *testing.T) {
				base := script(failure)
				refusals := 0
				for _, got := range crowd(t.Context(), overAKnownHost(t, base, opt), 150) {
					if refused, ok := errors.AsType[*mistralrate.RefusedError](got.err); ok {
						refusals++
						assert.Equal(t, mistralrate.ReasonOutage, refused.Reason)
						assert.Regexp(t, `last answer: (status \d+|no connection)`, refused.Error())
						assert.NotContains(t, refused.Error(), "wait")
					} else {
						assert.Equal(t, failure.status, got.status)
						assert.Equal(t, failure.err, got.err)
					}
				}
				assertBetween(t, time.Since(base.began), longest/2, longest+lag)
				assert.Positive(t, refusals)
				assert.Less(t, refusals, 150, "a call that was sent is never said not to have been")
			})
		}
	}
}

func TestACallThatBrokeEndsWithThatError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := limited(script(step{err: io.ErrUnexpectedEOF}), mistralrate.Limits{RequestsPerSecond: 0.01}, mistralrate.WithMaxWait(time.Second))
		assert.Equal(t, io.ErrUnexpectedEOF, do(transport, chat(t.Context(), "m")).err)
	})
}

func TestARefusalSaysWhatItKnows(t *testing.T) {
	for want, c := range map[string]struct {
		first step
		opt   mistralrate.Option
	}{
		"zero or spent (last answer: status 429 for a limit of 9 tokens per month)": {first: step{status: 429, headers: pair("tokens-month", 9, 0)}},
		"(last answer: status 503; wait at least 1m0s)":                             {first: step{status: 503, headers: "retry-after: 60"}},
		"(configured requests per second; wait at least 1m40s)":                     {opt: mistralrate.WithLimits(mistralrate.Limits{RequestsPerSecond: 0.01})},
		"(monthly budget; wait at least 744h0m0s)":                                  {costing(100), mistralrate.WithMonthlyBudget(100)},
	} {
		simulate(t, want, func(t *testing.T) {
			logger, log := logging()
			transport := mistralrate.NewTransport(script(c.first), c.opt, logger, mistralrate.WithMaxRetries(0), mistralrate.WithMaxWait(time.Second))
			do(transport, chat(within(t, time.Second), "m"))
			for range 100 {
				require.ErrorContains(t, do(transport, chat(within(t, time.Second), "m")).err, want)
			}
			assert.EqualValues(t, 100, onlyQuota(t, transport).Refused)
			assert.Equal(t, 10, strings.Count(log.String(), "call refused"))
			time.Sleep(time.Second)
			do(transport, chat(within(t, time.Second), "m"))
			assert.Contains(t, log.String(), "skipped=90")
		})
	}
}

func TestWhatSurelyDidNoWorkIsRetriedOnEveryRoute(t *testing.T) {
	simulate(t, "an overloaded gateway", func(t *testing.T) {
		succeed(t, mistralrate.NewTransport(script(step{status: 503, headers: "x-envoy-overloaded: true"}, step{})), post(t.Context(), host+"/v1/files", "data"))
	})
	t.Run("a handshake that fails", func(t *testing.T) {
		var uploads atomic.Int32
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { uploads.Add(1) }))
		server.Listener = &rudeListener{Listener: server.Listener}
		server.StartTLS()
		defer server.Close()
		succeed(t, mistralrate.NewTransport(server.Client().Transport, mistralrate.WithBackoff(time.Millisecond, time.Second)), post(t.Context(), server.URL+"/v1/files", "data"))
		assert.EqualValues(t, 1, uploads.Load())
	})
}

// A rudeListener hangs up on its first connection.
type rudeListener struct {
	net.Listener
	once sync.Once
}

func (l *rudeListener) Accept() (net.Conn, error) {
	l.once.Do(func() {
		if conn, err := l.Listener.Accept(); err == nil {
			_ = conn.Close()
		}
	})
	return l.Listener.Accept()
}
