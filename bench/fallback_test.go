package bench

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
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

const spellStart, spellEnd, fallbackRun = time.Minute, 11 * time.Minute, 13 * time.Minute

// promptAnswers sends two calls a second at random, while share of the first
// model's attempts meet fault during the spell. It returns the percent of calls
// that were answered within 5 s of their usual time.
func promptAnswers(t *testing.T, seed uint64, share float64, fault *mistraltest.Fault, client func(http.RoundTripper) http.RoundTripper) (percent float64) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		transport := client(mistraltest.NewServer(mistraltest.Config{
			Limits: mistraltest.PerMinute(300, 1_000_000), NetworkDelay: 25 * time.Millisecond,
			Reply: func(c mistraltest.Call) mistraltest.Reply {
				reply := mistraltest.DefaultReply(c)
				at := time.Since(began)
				reply.Duration, _ = time.ParseDuration(c.Header.Get("Takes"))
				inSpell := spellStart <= at && at < spellEnd
				unlucky := rand.New(rand.NewPCG(seed, uint64(c.Number))).Float64() < share
				if c.Model == "first" && inSpell && unlucky {
					reply.Fault = fault
				}
				return reply
			},
		}))
		var (
			calls        sync.WaitGroup
			made, prompt atomic.Int64
		)
		random := rand.New(rand.NewPCG(seed, 0))
		for time.Since(began) < fallbackRun {
			takes := time.Duration(1000+random.IntN(4000)) * time.Millisecond
			calls.Go(func() {
				made.Add(1)
				req, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://127.0.0.1/v1/chat/completions", strings.NewReader(string(chatOf("first", 2000))))
				req.Header.Set("Takes", takes.String())
				sent := time.Now()
				if resp, err := transport.RoundTrip(req); err == nil {
					_, _ = io.Copy(io.Discard, resp.Body)
					_ = resp.Body.Close()
					if resp.StatusCode == http.StatusOK && time.Since(sent) < takes+5*time.Second {
						prompt.Add(1)
					}
				}
			})
			time.Sleep(time.Duration(random.ExpFloat64() * float64(time.Second) / 2))
		}
		calls.Wait()
		percent = 100 * float64(prompt.Load()) / float64(made.Load())
	})
	return percent
}

func TestFallbacks(t *testing.T) {
	if testing.Short() {
		t.Skip("a long simulation")
	}
	clients := []func(http.RoundTripper) http.RoundTripper{
		func(base http.RoundTripper) http.RoundTripper {
			return mistralrate.NewTransport(base, mistralrate.WithFallbacks("first", "second"))
		},
		func(base http.RoundTripper) http.RoundTripper { return mistralrate.NewTransport(base) },
	}
	fmt.Printf("\npercent answered within 5 s of their usual time, in the worst of %d seeds of simulation\n\n| Spell | With a fallback | Without |\n|---|---|---|\n", *seeds)
	for _, spell := range []struct {
		name  string
		share float64
		fault *mistraltest.Fault
	}{{"capacity 429", 1, mistraltest.OverCapacity()}, {"60% capacity 429", 0.6, mistraltest.OverCapacity()}, {"503", 1, mistraltest.Unavailable()}} {
		worst := []float64{100, 100}
		for i, client := range clients {
			for seed := range *seeds {
				worst[i] = min(worst[i], promptAnswers(t, seed, spell.share, spell.fault, client))
			}
		}
		fmt.Printf("| %s | %.1f | %.1f |\n", spell.name, worst[0], worst[1])
		assert.GreaterOrEqual(t, worst[0], 99.0, spell.name)
	}
}
