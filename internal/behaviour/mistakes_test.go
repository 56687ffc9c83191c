package behaviour_test

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

var errBadSecret = errors.New("oauth2: invalid_client: the secret s3cret is wrong")

func TestAHostThatHasNeverAnsweredIsReportedSoon(t *testing.T) {
	skipIfShort(t)
	noSuchHost := &net.DNSError{Err: "no such host", Name: "api.mistrall.test", IsNotFound: true}
	for name, c := range map[string]struct{ err, cause error }{
		"no such name":  {&net.OpError{Op: "dial", Err: noSuchHost}, noSuchHost},
		"a closed port": {&net.OpError{Op: "dial", Err: syscall.ECONNREFUSED}, syscall.ECONNREFUSED},
		"a bad secret":  {fmt.Errorf("fetching a token: %w", errBadSecret), errBadSecret},
	} {
		for _, workers := range []int{1, 3, 16, 200} {
			for with, opt := range map[string]mistralrate.Option{"": {}, ", with a fallback": toSpare, ", paced": mistralrate.WithLimits(oneASecond)} {
				simulate(t, fmt.Sprint(name, ", ", workers, with), func(t *testing.T) {
					logger, log := logging()
					transport := mistralrate.NewTransport(script(step{err: c.err, takes: lag}), opt, logger)
					var pool sync.WaitGroup
					for range workers {
						pool.Go(func() {
							for range 3 {
								began := time.Now()
								got := do(transport, chat(t.Context(), "m"))
								assert.LessOrEqual(t, time.Since(began), 30*time.Second)
								assert.ErrorIs(t, got.err, c.cause)
							}
						})
					}
					pool.Wait()
					assert.NotContains(t, log.String(), "s3cret")
				})
			}
		}
	}
	simulate(t, "with the retry layer alone", func(t *testing.T) {
		base := script(noDial)
		crowd(t.Context(), mistralrate.NewRetry(base), 16)
		assert.LessOrEqual(t, time.Since(base.began), 30*time.Second)
	})
}

func TestTheLogNamesAnErrorOfTheBaseWithoutQuotingIt(t *testing.T) {
	simulate(t, "a bad secret", func(t *testing.T) {
		logger, log := logging()
		do(mistralrate.NewTransport(script(step{err: errBadSecret}), logger), chat(t.Context(), "m"))
		assert.Contains(t, log.String(), `error="an error of the base transport (*errors.errorString)"`)
		assert.Contains(t, log.String(), "cause=base")
		assert.NotContains(t, log.String(), "connection")
	})
}

func TestAnErrorClassifierHasTheLastWord(t *testing.T) {
	classifying := func(class mistralrate.Class) mistralrate.Option {
		return mistralrate.WithErrorClassifier(func(err error) mistralrate.Class {
			if errors.Is(err, errBadSecret) {
				return class
			}
			return mistralrate.ClassDefault
		})
	}
	for _, layers := range []string{"whole", "retry"} {
		simulate(t, "rejected, "+layers, func(t *testing.T) {
			base := script(step{err: errBadSecret})
			for _, got := range crowd(t.Context(), constructors[layers](base, classifying(mistralrate.ClassRejected)), 50) {
				assert.Equal(t, errBadSecret, got.err)
			}
			assert.Len(t, base.sent(), 50)
			assert.Zero(t, time.Since(base.began), "nobody is held")
		})
		simulate(t, "busy, on a route that is otherwise sent once, "+layers, func(t *testing.T) {
			base := script(step{err: errBadSecret}, step{})
			succeed(t, constructors[layers](base, classifying(mistralrate.ClassBusy)), post(t.Context(), host+"/v1/files", "data"))
		})
		simulate(t, "default, "+layers, func(t *testing.T) {
			base := script(step{err: io.ErrUnexpectedEOF}, step{})
			succeed(t, constructors[layers](base, classifying(mistralrate.ClassRejected)), chat(t.Context(), "m"))
		})
	}
	simulate(t, "not for a caller who has left", func(t *testing.T) {
		asked := mistralrate.WithErrorClassifier(func(err error) mistralrate.Class {
			assert.Fail(t, "asked about "+err.Error())
			return mistralrate.ClassBusy
		})
		require.Error(t, do(mistralrate.NewTransport(script(step{takes: time.Hour}), asked), chat(within(t, time.Second), "m")).err)
	})
	require.ErrorContains(t, mistralrate.NewTransport(nil, mistralrate.WithErrorClassifier(nil)).Err(), "WithErrorClassifier: the function is nil")
}

// A writerFunc is an io.Writer that hands what it gets to a function.
type writerFunc func(text string)

func (f writerFunc) Write(p []byte) (int, error) {
	f(string(p))
	return len(p), nil
}

func TestAHookThatPanicsDoesNotBlockTheQuota(t *testing.T) {
	for name, c := range map[string]struct {
		first          step
		tokensAMinute  int64
		panicsInLogger string
	}{
		"as the call is admitted":    {first: costing(1), tokensAMinute: 300},
		"as its answer begins":       {first: step{headers: pair("req-minute", 100, 5)}},
		"as its failure is noted":    {first: step{status: 429, headers: pair("req-minute", 100, 0)}},
		"as its answer ends":         {first: costing(9000), tokensAMinute: 10_000},
		"in the log of a new limit":  {first: served, panicsInLogger: "limit learnt"},
		"in the log of its fallback": {first: overloaded, panicsInLogger: "falling back"},
	} {
		simulate(t, name, func(t *testing.T) {
			var panicked atomic.Bool
			panicOnce := func() {
				if !panicked.Swap(true) {
					panic("in the hook")
				}
			}
			logger := slog.New(slog.NewTextHandler(writerFunc(func(line string) {
				if c.panicsInLogger != "" && strings.Contains(line, c.panicsInLogger) {
					panicOnce()
				}
			}), nil))
			transport := limited(script(c.first, step{}), mistralrate.Limits{MaxConcurrent: 1, TokensPerMinute: c.tokensAMinute},
				mistralrate.WithAlert(func(mistralrate.Alert) { panicOnce() }), mistralrate.WithLogger(logger), toSpare)

			assert.Panics(t, func() { do(transport, chat(t.Context(), "m")) })
			for _, quota := range transport.Stats().Quotas {
				assert.Zero(t, quota.InFlight)
			}
			succeed(t, transport, chat(within(t, time.Hour), "m"))
		})
	}
}

func TestAnOptionThatNoLayerUsesIsLogged(t *testing.T) {
	budget := mistralrate.WithMonthlyBudget(100)
	for name, c := range map[string]struct {
		build  func(logger mistralrate.Option) http.RoundTripper
		unused []string
	}{
		"a budget with no throttle": {func(logger mistralrate.Option) http.RoundTripper {
			return mistralrate.NewRetry(nil, budget, mistralrate.WithMaxRetries(1), logger)
		}, []string{"WithMonthlyBudget"}},
		"a budget that the throttle below was not given": {func(logger mistralrate.Option) http.RoundTripper {
			return mistralrate.NewRetry(mistralrate.NewThrottle(nil), budget, logger)
		}, []string{"WithMonthlyBudget"}},
		"retries with only spans": {func(logger mistralrate.Option) http.RoundTripper {
			return mistralrate.NewTrace(nil, logger, mistralrate.WithMaxRetries(1), toSpare)
		}, []string{"WithMaxRetries", "WithFallbacks"}},
		"the same options for each layer": {func(logger mistralrate.Option) http.RoundTripper {
			return mistralrate.NewRetry(mistralrate.NewThrottle(nil, budget, logger), budget, logger)
		}, nil},
		"the whole stack": {func(logger mistralrate.Option) http.RoundTripper {
			return mistralrate.NewTransport(nil, budget, logger, mistralrate.Option{})
		}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			logger, log := logging()
			c.build(logger)
			assert.Equal(t, len(c.unused), strings.Count(log.String(), "no layer uses an option"))
			for _, option := range c.unused {
				assert.Contains(t, log.String(), "option="+option)
			}
		})
	}
}
