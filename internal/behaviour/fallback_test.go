package behaviour_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/mistralrate/mistralrate"
)

var toSpare = mistralrate.WithFallbacks("m", "spare")

// byModel answers each model with its step, and serves the others.
func byModel(steps map[string]step) *recorder {
	return answering(func(body string, _ time.Duration) step {
		if s, ok := steps[gjson.Get(body, "model").Str]; ok {
			return s
		}
		return served
	})
}

func models(base *recorder) (names []string) {
	for _, body := range base.bodies {
		names = append(names, gjson.Get(body, "model").Str)
	}
	return names
}

func TestWhatMovesACall(t *testing.T) {
	closed := step{status: 429, headers: pair("req-minute", 0, 0)}
	for name, c := range map[string]struct {
		steps  map[string]step
		opt    mistralrate.Option
		want   string // a regular expression, since a lone call keeps trying for a time
		status int
	}{
		"capacity":              {steps: map[string]step{"m": overloaded}, want: "m spare", status: 200},
		"a 503":                 {steps: map[string]step{"m": unavailable}, want: "m spare", status: 200},
		"not in the plan":       {steps: map[string]step{"m": closed}, want: "m spare", status: 200},
		"a bad request":         {steps: map[string]step{"m": {status: 400}}, want: "m", status: 400},
		"a 500":                 {steps: map[string]step{"m": {status: 500}}, want: "m m m( m)?", status: 500},
		"a second fallback":     {map[string]step{"m": overloaded, "spare": unavailable}, mistralrate.WithFallbacks("m", "third"), "m spare third", 200},
		"a cycle":               {map[string]step{"m": unavailable, "spare": unavailable}, mistralrate.WithFallbacks("spare", "m"), "(m spare ){4,}m", 503},
		"a fallback that balks": {steps: map[string]step{"m": unavailable, "spare": {status: 400}}, want: "m spare m m m m( m)*", status: 503},
		"a closed fallback":     {steps: map[string]step{"m": unavailable, "spare": closed}, want: "m spare m m m m( m)*", status: 503},
		"a cap on retries":      {map[string]step{"m": overloaded, "spare": overloaded}, mistralrate.WithMaxRetries(2), "m spare m", 429},
	} {
		simulate(t, name, func(t *testing.T) {
			base := byModel(c.steps)
			assert.Equal(t, c.status, do(mistralrate.NewTransport(base, toSpare, c.opt), chat(t.Context(), "m")).status)
			assert.Regexp(t, "^"+c.want+"$", strings.Join(models(base), " "))
		})
	}
}

func TestOnlyCompletionsThatDidNothingMove(t *testing.T) {
	for path, c := range map[string]struct {
		body  string
		moves bool
	}{
		"/v1/fim/completions":  {`{"model":"m","prompt":"a"}`, true},
		"/v1/embeddings":       {`{"model":"m","input":"a"}`, false},
		"/v1/conversations":    {`{"model":"m","inputs":"a"}`, false},
		"/v1/chat/completions": {`{"model":"m","messages":[],"tools":[{"type":"connector","connector_id":"mail"}]}`, false},
	} {
		simulate(t, path, func(t *testing.T) {
			base := byModel(map[string]step{"m": unavailable})
			assert.Equal(t, c.moves, do(mistralrate.NewTransport(base, toSpare), post(t.Context(), host+path, c.body)).status == 200)
		})
	}
}

func TestAMoveChangesTheModelAndNothingElse(t *testing.T) {
	const spare = `sp"äre`
	for _, body := range []string{
		`{"model":%s,"messages":[]}`,
		"{ \"messages\" : [{\"model\":\"m\",\"content\":\"\\\"model\\\":\\\"m\\\"\"}] ,\r\n\t\"mod\\u0065l\" :  %s  }\n",
		`{"messages":[{"content":"` + strings.Repeat("é", 100_000) + `"}],"model":%s}`,
	} {
		for _, value := range []string{`"m"`, `"\u006d"`} {
			synctest.Test(t, func(t *testing.T) {
				base := script(overloaded, step{})
				req, _ := withBody(chat(t.Context(), "m"), strings.NewReader(fmt.Sprintf(body, value)))
				req.ContentLength = int64(len(fmt.Sprintf(body, value)))
				var length int64
				succeed(t, mistralrate.NewTransport(roundTripFunc(func(req *http.Request) (*http.Response, error) {
					length = req.ContentLength
					return base.RoundTrip(req)
				}), mistralrate.WithFallbacks("m", spare)), req)
				require.Equal(t, []string{fmt.Sprintf(body, value), fmt.Sprintf(body, `"sp\"äre"`)}, base.bodies)
				assert.EqualValues(t, len(base.bodies[1]), length)
			})
		}
	}
}

func TestACallMovesOnlyIfItsQueueIsTooLongForIt(t *testing.T) {
	for name, c := range map[string]struct {
		limits   mistralrate.Limits
		opt      mistralrate.Option
		deadline time.Duration
		want     string
	}{
		"a queue":               {mistralrate.Limits{RequestsPerSecond: 0.1}, mistralrate.Option{}, time.Hour, "m"},
		"its deadline":          {mistralrate.Limits{RequestsPerSecond: 0.1}, mistralrate.Option{}, 5 * time.Second, "spare"},
		"the longest wait":      {mistralrate.Limits{RequestsPerSecond: 0.1}, mistralrate.WithMaxWait(time.Second), time.Hour, "spare"},
		"a wait of no forecast": {mistralrate.Limits{MaxConcurrent: 1}, mistralrate.Option{}, 20 * time.Second, "spare"},
		"its model's month":     {mistralrate.Limits{TokensPerMonth: 100}, mistralrate.Option{}, time.Hour, "spare"},
	} {
		simulate(t, name, func(t *testing.T) {
			slow := costing(100)
			slow.takes = 25 * time.Second
			base := script(slow, served)
			transport := limited(base, c.limits, toSpare, c.opt)
			calls := enqueue(transport, repeat(t.Context(), 0, 1))
			succeed(t, transport, chat(within(t, c.deadline), "m"))
			calls.Wait()
			assert.Equal(t, []string{"m", c.want}, models(base))
			assert.Zero(t, transport.Stats().Quotas[0].Refused)
		})
	}
	simulate(t, "never past the budget", func(t *testing.T) {
		transport := mistralrate.NewTransport(script(costing(100)), toSpare, mistralrate.WithMonthlyBudget(100))
		burst(t, transport, 1)
		assert.Equal(t, "m", refusal(t, do(transport, chat(t.Context(), "m")).err, mistralrate.ReasonMonthSpent).Model)
	})
}

func TestTrafficMovesForASpellAndReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := answering(func(body string, at time.Duration) step {
			if at < 2*time.Minute && !strings.Contains(body, "spare") {
				return overloaded
			}
			return served
		})
		transport := mistralrate.NewTransport(base, toSpare)
		var calls sync.WaitGroup
		for range 360 {
			calls.Go(func() {
				began := time.Now()
				burst(t, transport, 1)
				assert.LessOrEqual(t, time.Since(began), served.takes+lag)
			})
			time.Sleep(time.Second / 2)
		}
		calls.Wait()
		sent := models(base)
		assert.Less(t, len(sent), 360+40)
		assert.NotContains(t, sent[countBefore(base.sent(), 130*time.Second):], "spare")
	})
}

func TestCallsHeldOnEveryModelGoToTheFirstThatRecovers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := answering(func(body string, at time.Duration) step {
			if at < time.Minute || !strings.Contains(body, "spare") {
				return unavailable
			}
			return served
		})
		burst(t, mistralrate.NewTransport(base, toSpare), 100)
		assert.Less(t, time.Since(base.began), 85*time.Second)
	})
}

func TestAMoveShowsAndIsChargedWhereItGoes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider, spans := tracing(t)
		meters, collect := metering(t)
		logger, log := logging()
		transport := mistralrate.NewTransport(byModel(map[string]step{"m": overloaded, "spare": costing(40)}), toSpare, provider, meters, logger)
		burst(t, transport, 1)

		quotas := transport.Stats().Quotas
		assert.Equal(t, []int64{0, 40, 0, 1}, []int64{quotas[0].Tokens, quotas[1].Tokens, quotas[0].Fallbacks, quotas[1].Fallbacks})
		assert.Equal(t, "fallback spare", spans.Ended()[1].Name())
		assert.Equal(t, "capacity", texts(spans.Ended()[1].Attributes())["mistralrate.reason"])
		assert.Contains(t, fmt.Sprint(collect()), "mistralrate.fallbacks")
		assert.Contains(t, log.String(), `falling back" model=m to=spare reason=capacity`)
	})
}

func TestBadFallbacksAreReported(t *testing.T) {
	for _, opt := range []mistralrate.Option{
		mistralrate.WithFallbacks("m"), mistralrate.WithFallbacks("", "a"), mistralrate.WithFallbacks("m", "m"), mistralrate.WithFallbacks("m", ""),
	} {
		require.ErrorContains(t, mistralrate.NewTransport(nil, opt).Err(), "WithFallbacks")
	}
}

func TestASlowFallbackDoesNotKeepCalls(t *testing.T) {
	slowSpare := mistralrate.WithModelLimits("spare", mistralrate.Limits{RequestsPerSecond: 0.1})
	for name, spare := range map[string]step{"its queue is long": served, "its quota is spent": {status: 429, takes: lag}} {
		simulate(t, name, func(t *testing.T) {
			base := answering(func(body string, at time.Duration) step {
				switch {
				case strings.Contains(body, "spare"):
					return spare
				case at < 20*time.Second:
					return overloaded
				}
				return served
			})
			burst(t, mistralrate.NewTransport(base, toSpare, slowSpare), 100)
			assert.Less(t, time.Since(base.began), 45*time.Second)
		})
	}
}

func TestABusyFallbackNeverStandsIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := byModel(map[string]step{"m": unavailable})
		burst(t, mistralrate.NewTransport(base, toSpare, mistralrate.WithModelLimits("spare", oneASecond)), 100)
		assert.Less(t, time.Since(base.began), 110*time.Second)
	})
}

func TestAnOutageOfEveryModelBlamesNoInput(t *testing.T) {
	for name, c := range map[string]struct {
		others  []string
		callers int
	}{
		"three callers":  {[]string{"spare"}, 3},
		"eight callers":  {[]string{"spare"}, 8},
		"many fallbacks": {[]string{"a", "b", "c"}, 16},
		"many moves":     {[]string{"a", "b", "c"}, 3},
	} {
		simulate(t, name, func(t *testing.T) {
			burst(t, mistralrate.NewTransport(failingUntil(150*time.Second, unavailable), mistralrate.WithFallbacks("m", c.others...)), c.callers)
		})
	}
}
