package behaviour_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
)

// A hostLimit is the one limit of a [fakeHost].
type hostLimit struct {
	resource string // "requests" or "tokens"
	size     float64
	period   time.Duration
	fixed    bool // it comes back whole as each period ends, and is otherwise a token bucket
	upfront  bool // a chat is all prompt, and its tokens are counted on arrival and not on completion
}

// A hostState is what a host may tell of its limit.
type hostState struct {
	hostLimit
	remaining float64
	fullIn    time.Duration
	wait      time.Duration // until a refused call would fit; zero if the call was served
}

// A dialect writes a host's headers, one to a line.
type dialect func(hostState) string

func openAIDialect(s hostState) string {
	return fmt.Sprintf("x-ratelimit-limit-%s: %.0f\nx-ratelimit-remaining-%[1]s: %.0[3]f\nx-ratelimit-reset-%[1]s: %[4]v\n",
		s.resource, s.size, max(0, s.remaining), s.fullIn.Round(time.Millisecond))
}

func azureDialect(s hostState) string {
	lines := fmt.Sprintf("x-ratelimit-limit-%s: %.0f\nx-ratelimit-remaining-%[1]s: %.0[3]f\nx-ratelimit-reset-%[1]s: %[4]d\nx-ratelimit-renewalperiod-%[1]s: %[5]d\n",
		s.resource, s.size, s.remaining, s.fullIn/time.Second, s.period/time.Second)
	if s.wait > 0 {
		lines += fmt.Sprintf("x-ratelimit-type: %s\nretry-after: %.0f\n", s.resource, math.Ceil(s.wait.Seconds()))
	}
	return lines
}

func liteLLMDialect(s hostState) string {
	return fmt.Sprintf("llm_provider-x-ratelimit-limit-req-minute: %.0f\nllm_provider-x-ratelimit-remaining-req-minute: %.0f", s.size, s.remaining)
}

func envoyDialect(s hostState) string {
	return fmt.Sprintf("x-ratelimit-limit: %.0f, %.0[1]f;w=%d\nx-ratelimit-remaining: %.0f\nx-ratelimit-reset: %.0f",
		s.size, s.period/time.Second, s.remaining, math.Ceil(s.fullIn.Seconds()))
}

func ietfDialect(s hostState) string {
	return fmt.Sprintf("ratelimit-policy: \"default\";q=%.0f;w=%d\nratelimit: \"default\";r=%.0f;t=%.0f",
		s.size, s.period/time.Second, s.remaining, math.Ceil(s.fullIn.Seconds()))
}

// A fakeHost is a base that enforces one limit, and tells of it in a dialect other than Mistral's.
// A chat has 100 tokens of prompt and, on average, 400 of completion.
type fakeHost struct {
	hostLimit
	dialect dialect
	takes   time.Duration // to serve a call, on average

	mu      sync.Mutex
	random  *rand.Rand
	used    float64
	at      time.Time
	spent   float64
	limited int
}

const hostPrompt = 100

func newFakeHost(limit hostLimit, d dialect, takes time.Duration) *fakeHost {
	return &fakeHost{hostLimit: limit, dialect: d, takes: takes, random: rand.New(rand.NewPCG(1, 2)), at: time.Now()}
}

func (h *fakeHost) RoundTrip(req *http.Request) (*http.Response, error) {
	_ = req.Body.Close()
	time.Sleep(h.about(20 * time.Millisecond))
	if state := h.admit(); state.wait > 0 {
		return h.answer(step{status: http.StatusTooManyRequests}, state), nil
	}
	time.Sleep(h.about(h.takes))
	tokens := hostPrompt
	if !h.upfront {
		tokens += int(h.about(400))
	}
	usage := fmt.Sprintf(`{"usage":{"prompt_tokens":%d,"completion_tokens":%d,"total_tokens":%d}}`, hostPrompt, tokens-hostPrompt, tokens)
	return h.answer(step{body: usage}, h.complete(tokens)), nil
}

// about returns mean, give or take a half.
func (h *fakeHost) about(mean time.Duration) time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	return time.Duration(float64(mean) * (0.5 + h.random.Float64()))
}

func (h *fakeHost) admit() hostState {
	h.mu.Lock()
	defer h.mu.Unlock()
	state, needs := h.spend(0), float64(hostPrompt)
	if h.resource == "requests" {
		needs = 1
	}
	switch {
	case state.remaining < needs:
		h.limited++
		state.wait = max(time.Millisecond, h.timeToReturn(h.used+needs-h.size))
	case h.resource == "requests" || h.upfront:
		h.spend(needs)
	}
	return state
}

func (h *fakeHost) complete(tokens int) hostState {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.resource == "requests" || h.upfront {
		return h.spend(0)
	}
	return h.spend(float64(tokens))
}

func (h *fakeHost) spend(amount float64) hostState {
	now := time.Now()
	if !h.fixed {
		h.used = max(0, h.used-h.size*now.Sub(h.at).Seconds()/h.period.Seconds())
	} else if now.Truncate(h.period).After(h.at) {
		h.used = 0
	}
	h.used, h.spent, h.at = h.used+amount, h.spent+amount, now
	return hostState{hostLimit: h.hostLimit, remaining: math.Floor(h.size - h.used), fullIn: h.timeToReturn(h.used)}
}

func (h *fakeHost) timeToReturn(amount float64) time.Duration {
	if h.fixed {
		return h.at.Truncate(h.period).Add(h.period).Sub(h.at)
	}
	return time.Duration(amount / h.size * float64(h.period))
}

func (h *fakeHost) answer(s step, state hostState) *http.Response {
	resp := s.response()
	resp.Header.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	for line := range strings.Lines(h.dialect(state)) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ": ")
		resp.Header.Set(name, value)
	}
	return resp
}

// least is the time that the limit needs to allow what was spent of it.
func (h *fakeHost) least() time.Duration {
	periods := h.spent/h.size - 1
	if h.fixed {
		periods = math.Ceil(periods)
	}
	return time.Duration(periods * float64(h.period))
}

// runJob has workers make so many calls in all, through so many transports, and returns how long that took.
func (h *fakeHost) runJob(t *testing.T, calls, workers, transports int) time.Duration {
	t.Helper()
	var (
		began, body = time.Now(), chatBody("m", strings.Repeat("word", hostPrompt))
		transport   *mistralrate.Transport
		taken       atomic.Int64
		pool        sync.WaitGroup
	)
	for i := range workers {
		if i%(workers/transports) == 0 {
			transport = mistralrate.NewTransport(h)
		}
		mine := transport
		pool.Go(func() {
			for taken.Add(1) <= int64(calls) {
				succeed(t, mine, post(t.Context(), chatURL, body))
			}
		})
	}
	pool.Wait()
	t.Logf("%d calls met %d 429s and took %.0f s, where the limit needs %.0f s", calls, h.limited, time.Since(began).Seconds(), h.least().Seconds())
	return time.Since(began)
}

func TestOtherHostsLimitsAreUsedInFull(t *testing.T) {
	skipIfShort(t)
	var (
		requests = hostLimit{resource: "requests", size: 60, period: time.Minute}
		tokens   = hostLimit{resource: "tokens", size: 30_000, period: time.Minute}
		window   = hostLimit{resource: "requests", size: 60, period: time.Minute, fixed: true}
	)
	for name, c := range map[string]struct {
		limit   hostLimit
		dialect dialect
		most    int // 429s, of which a cold start of slow calls meets two
	}{
		"OpenAI's requests":      {requests, openAIDialect, 3},
		"OpenAI's tokens":        {tokens, openAIDialect, 9},
		"Azure's requests":       {requests, azureDialect, 3},
		"Azure's tokens":         {tokens, azureDialect, 3},
		"a bucket of 10 seconds": {hostLimit{resource: "requests", size: 20, period: 10 * time.Second}, openAIDialect, 3},
		"a bucket of 10 minutes": {hostLimit{resource: "requests", size: 200, period: 10 * time.Minute}, openAIDialect, 3},
		"LiteLLM":                {window, liteLLMDialect, 3},
		"Envoy":                  {window, envoyDialect, 3},
		"the IETF's fields":      {window, ietfDialect, 3},

		// The headers say that these are buckets, and they are not.
		"a window, with Retry-After": {window, azureDialect, 9},
		"a window, without":          {window, openAIDialect, 30},
	} {
		for _, workers := range []int{8, 300} {
			for _, takes := range []time.Duration{200 * time.Millisecond, 4 * time.Second} {
				simulate(t, fmt.Sprintf("%s, %d workers, calls of %v", name, workers, takes), func(t *testing.T) {
					server := newFakeHost(c.limit, c.dialect, takes)
					took := server.runJob(t, 300, workers, 1)
					assert.LessOrEqual(t, server.limited, c.most)
					if c.limit.fixed { // eight slow workers need half a minute for the last window's calls
						took -= 30 * time.Second
					}
					assert.Less(t, took, server.least()+25*time.Second)
				})
			}
		}
	}
}

func TestTokensThatABucketCountsOnArrival(t *testing.T) {
	skipIfShort(t)
	for name, d := range map[string]dialect{"OpenAI": openAIDialect, "Azure": azureDialect} {
		for _, prompts := range []float64{2.5, 60} {
			simulate(t, fmt.Sprintf("%s, %v prompts a minute", name, prompts), func(t *testing.T) {
				server := newFakeHost(hostLimit{resource: "tokens", size: prompts * hostPrompt, period: time.Minute, upfront: true}, d, time.Second)
				took := server.runJob(t, 300, 8, 1)
				assert.LessOrEqual(t, server.limited, 9)
				assert.Less(t, took, server.least()*105/100)
			})
		}
	}
}

func TestTwoProgramsShareABucket(t *testing.T) {
	skipIfShort(t)
	for _, limit := range []hostLimit{{resource: "requests", size: 60, period: time.Minute}, {resource: "tokens", size: 30_000, period: time.Minute}} {
		simulate(t, limit.resource, func(t *testing.T) {
			server := newFakeHost(limit, openAIDialect, time.Second)
			took := server.runJob(t, 600, 16, 2)
			assert.LessOrEqual(t, server.limited, 20)
			assert.Less(t, took, server.least()*110/100)
		})
	}
}

func TestOneOddResetDoesNotSlowAJob(t *testing.T) {
	skipIfShort(t)
	for _, odd := range []int64{1, 2, 30, 200} {
		simulate(t, fmt.Sprint("answer ", odd), func(t *testing.T) {
			var answers atomic.Int64
			server := newFakeHost(hostLimit{resource: "requests", size: 60, period: time.Minute}, func(s hostState) string {
				if answers.Add(1) == odd {
					s.fullIn = 6 * time.Minute
				}
				return openAIDialect(s)
			}, time.Second)
			took := server.runJob(t, 480, 8, 1)
			assert.LessOrEqual(t, server.limited, 1)
			assertBetween(t, took, 7*time.Minute, 7*time.Minute+10*time.Second)
		})
	}
}

func TestASpentBucketIsWaitedForOnlyUntilACallFits(t *testing.T) {
	simulate(t, "70 calls", func(t *testing.T) {
		server := newFakeHost(hostLimit{resource: "requests", size: 60, period: time.Minute}, openAIDialect, 100*time.Millisecond)
		assertBetween(t, server.runJob(t, 70, 1, 1), 10*time.Second, 12*time.Second)
		assert.Zero(t, server.limited)
	})
}

func TestNegativeCountsInHeaders(t *testing.T) {
	for name, c := range map[string]struct {
		headers     string
		least, most time.Duration
	}{
		"a spent window is waited for": {pair("req-minute", 60, -1), 60 * time.Second, 62 * time.Second},
		"a limit of -1 is none":        {pair("tokens", -1, -1) + pair("requests", -1, 0), 0, 0},
	} {
		simulate(t, name, func(t *testing.T) {
			base := script(step{headers: c.headers})
			transport := mistralrate.NewTransport(base)
			burst(t, transport, 1)
			burst(t, transport, 1)
			assertBetween(t, base.sent()[1], c.least, c.most)
		})
	}
}
