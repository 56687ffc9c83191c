package behaviour_test

import (
	"context"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
)

func TestAnAnswerSaysWhatHappenedToItsCall(t *testing.T) {
	const waited, attempts, model = "Mistralrate-Waited", "Mistralrate-Attempts", "Mistralrate-Model"
	simulate(t, "nothing", func(t *testing.T) {
		assert.Empty(t, do(mistralrate.NewTransport(script(step{})), chat(t.Context(), "m")).header)
	})
	simulate(t, "a queue", func(t *testing.T) {
		transport := limited(script(step{}), mistralrate.Limits{RequestsPerSecond: 0.4})
		burst(t, transport, 1)
		assert.Equal(t, http.Header{waited: {"2.500"}}, do(transport, chat(t.Context(), "m")).header)
	})
	simulate(t, "a retry", func(t *testing.T) {
		base := script(step{status: 503, headers: "retry-after: 7", takes: time.Second}, step{})
		assert.Equal(t, http.Header{waited: {"7.000"}, attempts: {"2"}}, do(mistralrate.NewTransport(base), chat(t.Context(), "m")).header)
	})
	for name, construct := range map[string]func(http.RoundTripper, ...mistralrate.Option) *mistralrate.Transport{
		"NewTransport": mistralrate.NewTransport, "NewThrottle": mistralrate.NewThrottle,
	} {
		simulate(t, "a move by "+name, func(t *testing.T) {
			got := do(construct(script(overloaded, step{}), toSpare), chat(t.Context(), "m"))
			assert.Equal(t, http.Header{attempts: {"2"}, model: {"spare"}}, got.header)
		})
	}
}

func TestAFinalFailureIsLoggedAndCounted(t *testing.T) {
	for want, answer := range map[string]step{
		`error="status 401" attempts=1 status=401 correlation_id=abc`: {status: 401, headers: "mistral-correlation-id: abc"},
		`error="status 503" attempts=3 status=503`:                    unavailable,
		`error="a broken connection" attempts=3` + "\n":               {err: io.ErrUnexpectedEOF},
	} {
		simulate(t, want, func(t *testing.T) {
			logger, log := logging()
			transport := mistralrate.NewTransport(script(answer), logger, mistralrate.WithMaxRetries(2))
			do(transport, chat(t.Context(), "m"))
			assert.Equal(t, 1, strings.Count(log.String(), `level=WARN msg="mistralrate: call failed" model=m`))
			assert.Contains(t, log.String(), want)
			assert.EqualValues(t, 1, onlyQuota(t, transport).Failed)
		})
	}
	simulate(t, "a caller who hangs up on a silent server", func(t *testing.T) {
		logger, log := logging()
		transport := mistralrate.NewTransport(script(step{takes: time.Hour}), logger)
		ctx, hangUp := context.WithCancel(t.Context())
		time.AfterFunc(10*time.Second, hangUp)
		do(transport, chat(ctx, "m"))
		assert.Contains(t, log.String(), `call failed" model=m error=canceled attempts=1`)
		assert.EqualValues(t, 1, onlyQuota(t, transport).Failed)
	})
	simulate(t, "but not one that a retry mends", func(t *testing.T) {
		logger, log := logging()
		transport := mistralrate.NewTransport(script(unavailable, served), logger)
		burst(t, transport, 1)
		assert.NotContains(t, log.String(), "call failed")
		assert.Zero(t, onlyQuota(t, transport).Failed)
	})
}

func TestFailuresAreLoggedAtABoundedRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		logger, log := logging()
		transport := mistralrate.NewTransport(script(step{status: 401}), logger)
		crowd(t.Context(), transport, 100)
		time.Sleep(time.Second)
		crowd(t.Context(), transport, 1)
		assert.Equal(t, 11, strings.Count(log.String(), "call failed"))
		assert.Contains(t, log.String(), "skipped=90")
		assert.EqualValues(t, 101, onlyQuota(t, transport).Failed)
	})
}

func TestAStandingBacklogIsLoggedNowAndThen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		logger, log := logging()
		burst(t, limited(script(step{}), oneASecond, logger), 200)
		assert.InDelta(t, 5, strings.Count(log.String(), "backlog"), 2)
		assert.Regexp(t, `backlog" model=m queued=1[36]\d .*expected_wait=2m`, log.String())
	})
}
