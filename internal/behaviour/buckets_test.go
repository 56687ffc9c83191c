package behaviour_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
)

// resize changes the size of h's bucket, and leaves it empty.
func (h *fakeHost) resize(size float64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.spend(0)
	h.used = size
	h.size = size
}

func TestASpentBucketGoesOnAtItsNewRate(t *testing.T) {
	skipIfShort(t)
	for host, d := range map[string]dialect{"OpenAI": openAIDialect, "Azure": azureDialect} {
		for resource, perCall := range map[string]float64{"requests": 1, "tokens": 500} {
			for _, c := range []struct{ before, after float64 }{{600, 60}, {60, 600}} {
				simulate(t, fmt.Sprintf("%s, %s for %v calls and then %v", host, resource, c.before, c.after), func(t *testing.T) {
					server := newFakeHost(hostLimit{resource: resource, size: c.before * perCall, period: time.Minute}, d, 200*time.Millisecond)
					time.AfterFunc(30*time.Second, func() { server.resize(c.after * perCall) })
					// The full bucket and half a minute at the old rate, and then two minutes at the new one.
					// The calls in flight at a cut may overdraw it by 16 seconds' worth.
					took := server.runJob(t, int(1.5*c.before+2*c.after), 16, 1)
					assertBetween(t, took, 135*time.Second, 175*time.Second)
					assert.LessOrEqual(t, server.limited, 10)
				})
			}
		}
	}
}

func TestAnOverdraftIsWaitedFor(t *testing.T) {
	const overdrawn = 23 * time.Second // 7,689 tokens at 20,000 a minute
	for name, c := range map[string]struct {
		headers string
		want    time.Duration
	}{
		"with a period and a reset":  {pair("tokens", 20_000, -7689) + "x-ratelimit-reset-tokens: 83; x-ratelimit-renewalperiod-tokens: 60", overdrawn},
		"with a period":              {pair("tokens", 20_000, -7689) + "x-ratelimit-renewalperiod-tokens: 60", overdrawn},
		"with a reset":               {pair("tokens", 20_000, -7689) + "x-ratelimit-reset-tokens: 83", overdrawn},
		"with neither":               {pair("tokens", 20_000, -7689), overdrawn},
		"that only the reset shows":  {pair("tokens", 20_000, 0) + "x-ratelimit-reset-tokens: 83; x-ratelimit-renewalperiod-tokens: 60", overdrawn},
		"of no more than one limit":  {pair("tokens", 20_000, -1e15) + "x-ratelimit-renewalperiod-tokens: 60", time.Minute},
		"in a window that will fade": {pair("tokens-minute", 20_000, -10_000), 80 * time.Second},
	} {
		for earlier := range 2 {
			simulate(t, fmt.Sprintf("%s, after %d answers", name, earlier), func(t *testing.T) {
				healthy := strings.NewReplacer("-7689", "19999", "-1000000000000000", "19999", "-10000", "19999", "tokens: 0", "tokens: 19999", ": 83", ": 1")
				steps := []step{{headers: healthy.Replace(c.headers)}, {headers: c.headers}}
				base := script(steps[1-earlier:]...)
				transport := mistralrate.NewTransport(base)
				for range earlier + 2 {
					burst(t, transport, 1)
				}
				assertBetween(t, base.sent()[earlier+1], c.want-time.Second, c.want+2*time.Second)
			})
		}
	}
}
