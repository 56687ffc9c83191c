package behaviour_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
)

// A gatewayWindow is one of a [fakeGateway]'s fixed windows.
type gatewayWindow struct {
	unit     string // as Kong's headers spell it
	length   time.Duration
	size     int
	restarts bool // it begins with the first call after the last one ended, and not on the clock
	tokens   bool // it counts tokens, when a call ends

	used int
	end  time.Time
}

var fiveASecond = gatewayWindow{unit: "Second", length: time.Second, size: 5}

func perMinute(size int) gatewayWindow {
	return gatewayWindow{unit: "Minute", length: time.Minute, size: size}
}

func (w *gatewayWindow) advance(now time.Time) {
	if now.Before(w.end) {
		return
	}
	w.used = 0
	w.end = now.Truncate(w.length).Add(w.length)
	if w.restarts {
		w.end = now.Add(w.length)
	}
}

func (w gatewayWindow) remaining() int { return max(0, w.size-w.used) }

func (w gatewayWindow) reset() int { return int(math.Ceil(time.Until(w.end).Seconds())) }

func tightest(windows []gatewayWindow) gatewayWindow {
	return slices.MinFunc(windows, func(a, b gatewayWindow) int { return a.remaining() - b.remaining() })
}

// A gatewayDialect writes a gateway's headers, in the form that a [step] takes.
type gatewayDialect func(windows []gatewayWindow, refused bool) string

func kongHeaders(windows []gatewayWindow, refused bool) string {
	least := tightest(windows)
	headers := fmt.Sprintf("RateLimit-Limit: %d; RateLimit-Remaining: %d; RateLimit-Reset: %d; ", least.size, least.remaining(), least.reset())
	for _, w := range windows {
		headers += pair(w.unit, int64(w.size), int64(w.remaining()))
	}
	if refused {
		headers += fmt.Sprintf("Retry-After: %d", least.reset())
	}
	return headers
}

func envoyHeaders(windows []gatewayWindow, _ bool) string {
	least := tightest(windows)
	limit := fmt.Sprint(least.size)
	for _, w := range windows {
		limit += fmt.Sprintf(", %d;w=%.0f", w.size, w.length.Seconds())
	}
	return fmt.Sprintf("X-RateLimit-Limit: %s; X-RateLimit-Remaining: %d; X-RateLimit-Reset: %d", limit, least.remaining(), least.reset())
}

func liteLLMKeyHeaders(windows []gatewayWindow, refused bool) string {
	if refused {
		return "Retry-After: 60"
	}
	w := windows[0]
	resource := "requests"
	if w.tokens {
		resource = "tokens"
	}
	return fmt.Sprintf("x-ratelimit-api_key-limit-%s: %d; x-ratelimit-api_key-remaining-%[1]s: %[3]d", resource, w.size, w.remaining())
}

func mistralHeaders(windows []gatewayWindow, _ bool) string {
	return pair("req-minute", int64(windows[0].size), int64(windows[0].remaining()))
}

// A fakeGateway is a base that counts calls in fixed windows. Like a real gateway,
// it writes its headers when a call arrives, so they are as old as the call is long.
type fakeGateway struct {
	dialect gatewayDialect
	takes   time.Duration // to serve a call
	jitter  time.Duration // the most that is added to a call's way there
	seed    uint64

	mu      sync.Mutex
	windows []gatewayWindow
	random  *rand.Rand
	limited int
}

const gatewayCallTokens = 500

func (g *fakeGateway) RoundTrip(req *http.Request) (*http.Response, error) {
	_ = req.Body.Close()
	time.Sleep(g.travel())
	answer := costing(gatewayCallTokens)
	headers, refused := g.admit()
	if refused {
		answer = step{status: http.StatusTooManyRequests}
	} else {
		time.Sleep(g.takes)
		g.complete()
	}
	answer.headers = headers + "; Date: " + time.Now().UTC().Format(http.TimeFormat)
	time.Sleep(20 * time.Millisecond)
	return answer.response(), nil
}

func (g *fakeGateway) travel() time.Duration {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.random == nil {
		g.random = rand.New(rand.NewPCG(g.seed, 0))
	}
	return 20*time.Millisecond + time.Duration(g.random.Int64N(int64(g.jitter+10*time.Millisecond)))
}

func (g *fakeGateway) admit() (headers string, refused bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for i := range g.windows {
		g.windows[i].advance(time.Now())
	}
	if tightest(g.windows).remaining() == 0 {
		g.limited++
		return g.dialect(g.windows, true), true
	}
	for i, w := range g.windows {
		if !w.tokens {
			g.windows[i].used++
		}
	}
	return g.dialect(g.windows, false), false
}

func (g *fakeGateway) complete() {
	g.mu.Lock()
	defer g.mu.Unlock()
	for i, w := range g.windows {
		if w.tokens {
			g.windows[i].used += gatewayCallTokens
		}
	}
}

// runJob has workers make so many calls in all, and returns how long that took.
func (g *fakeGateway) runJob(t *testing.T, calls, workers int) time.Duration {
	t.Helper()
	var (
		began     = time.Now()
		transport = mistralrate.NewTransport(g)
		taken     atomic.Int64
		pool      sync.WaitGroup
	)
	for range workers {
		pool.Go(func() {
			for taken.Add(1) <= int64(calls) {
				succeed(t, transport, chat(t.Context(), "m"))
			}
		})
	}
	pool.Wait()
	t.Logf("%d calls met %d 429s and took %.0f s", calls, g.limited, time.Since(began).Seconds())
	return time.Since(began)
}

func TestAGatewaysShortWindowIsUsedInFull(t *testing.T) {
	skipIfShort(t)
	for limits, c := range map[string]struct {
		windows []gatewayWindow
		needs   time.Duration // for 1,000 calls, at most
	}{
		"5 a second":                  {[]gatewayWindow{fiveASecond}, 200 * time.Second},
		"5 a second and 600 a minute": {[]gatewayWindow{fiveASecond, perMinute(600)}, 200 * time.Second},
		"5 a second and 200 a minute": {[]gatewayWindow{fiveASecond, perMinute(200)}, 280 * time.Second},
	} {
		for gateway, dialect := range map[string]gatewayDialect{"Kong": kongHeaders, "Envoy": envoyHeaders} {
			for i, takes := range []time.Duration{2 * time.Second, 300 * time.Millisecond, 7500 * time.Millisecond} {
				if i > 0 && testing.Short() {
					continue
				}
				simulate(t, fmt.Sprintf("%s, %s, calls of %v", gateway, limits, takes), func(t *testing.T) {
					time.Sleep(time.Duration(i) * 20_330 * time.Millisecond)
					server := &fakeGateway{dialect: dialect, takes: takes, windows: slices.Clone(c.windows)}
					assert.Less(t, server.runJob(t, 1000, 100), c.needs*105/100+takes)
					assert.LessOrEqual(t, server.limited, 10)
				})
			}
		}
	}
}

func TestItDoesNotMatterWhereAGatewaysSecondsBegin(t *testing.T) {
	for start := time.Duration(0); start < time.Second; start += 90 * time.Millisecond {
		simulate(t, fmt.Sprint("from ", start), func(t *testing.T) {
			time.Sleep(start)
			server := &fakeGateway{dialect: kongHeaders, takes: 300 * time.Millisecond, windows: []gatewayWindow{fiveASecond}}
			assert.Less(t, server.runJob(t, 200, 50), 44*time.Second)
			assert.LessOrEqual(t, server.limited, 2)
		})
	}
}

func TestAWindowOfAFewSecondsIsUsedInFull(t *testing.T) {
	skipIfShort(t)
	for _, length := range []time.Duration{2 * time.Second, 3 * time.Second, 10 * time.Second} {
		for _, takes := range []time.Duration{300 * time.Millisecond, 1500 * time.Millisecond, 8 * time.Second} {
			simulate(t, fmt.Sprintf("a window of %v, calls of %v", length, takes), func(t *testing.T) {
				server := &fakeGateway{dialect: envoyHeaders, takes: takes, windows: []gatewayWindow{{length: length, size: 5}}}
				// While it is in doubt where windows begin, each is left a moment longer.
				assert.Less(t, server.runJob(t, 200, 50), 40*(length+300*time.Millisecond)+2*takes)
				assert.LessOrEqual(t, server.limited, 4)
			})
		}
	}
}

func TestALiteLLMKeysOwnLimit(t *testing.T) {
	skipIfShort(t)
	for name, window := range map[string]gatewayWindow{
		"requests": {length: time.Minute, size: 60, restarts: true},
		"tokens":   {length: time.Minute, size: 60 * gatewayCallTokens, restarts: true, tokens: true},
	} {
		for _, workers := range []int{4, 600} {
			for _, start := range []time.Duration{time.Second, 25 * time.Second, 58 * time.Second} {
				simulate(t, fmt.Sprintf("%s, %d workers from second %.0f", name, workers, start.Seconds()), func(t *testing.T) {
					time.Sleep(start)
					server := &fakeGateway{dialect: liteLLMKeyHeaders, takes: 2 * time.Second, windows: []gatewayWindow{window}}
					assert.Less(t, server.runJob(t, 600, workers), 10*time.Minute)
					assert.LessOrEqual(t, server.limited, 3)
				})
			}
		}
	}
}

func TestCallsThatOvertakeEachOtherDoNotDelayTheNextWindow(t *testing.T) {
	for _, jitter := range []time.Duration{400 * time.Millisecond, time.Second} {
		for seed := range uint64(20) {
			simulate(t, fmt.Sprintf("by %v, seed %d", jitter, seed), func(t *testing.T) {
				start := time.Duration(10+2*seed) * time.Second
				time.Sleep(start)
				server := &fakeGateway{dialect: mistralHeaders, takes: 300 * time.Millisecond, jitter: jitter, seed: seed, windows: []gatewayWindow{perMinute(20)}}
				assert.Less(t, start+server.runJob(t, 40, 40), time.Minute+8*time.Second)
				assert.Zero(t, server.limited)
			})
		}
	}
}

func TestA402IsRetriedOnlyIfItAsksForAWait(t *testing.T) {
	simulate(t, "with Retry-After", func(t *testing.T) {
		full := step{status: http.StatusPaymentRequired, headers: "Retry-After: 7"}
		base := script(full, full, step{})
		burst(t, mistralrate.NewTransport(base), 1)
		assertBetween(t, base.sent()[2], 14*time.Second, 18*time.Second)
	})
	simulate(t, "without", func(t *testing.T) {
		base := script(step{status: http.StatusPaymentRequired}, step{})
		assert.Equal(t, http.StatusPaymentRequired, do(mistralrate.NewTransport(base), chat(t.Context(), "m")).status)
	})
}
