package main

import (
	"fmt"
	"net/http"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// withHidden returns an API with roomy limits in its headers and a hidden one, whose calls take about so long.
func withHidden(hidden mistraltest.Limit, takes, skew time.Duration) *mistraltest.Server {
	return newAPI(mistraltest.Config{
		Limits:    append(mistraltest.PerMinute(300, 500_000), hidden),
		ClockSkew: 25*time.Second + skew,
		Reply: func(c mistraltest.Call) mistraltest.Reply {
			reply := mistraltest.DefaultReply(c)
			reply.Duration = takes * time.Duration(90+c.Number*37%20) / 100
			return reply
		},
	})
}

func hiddenLimits(size int64) map[string][]mistraltest.Limit {
	second := func(law mistraltest.Law) mistraltest.Limit {
		return mistraltest.Limit{Resource: mistraltest.Requests, Max: size, Window: time.Second, Law: law, Hidden: true}
	}
	return map[string][]mistraltest.Limit{
		"requests per second": {second(mistraltest.CalendarFixed), second(mistraltest.Rolling), second(mistraltest.CalendarWeighted)},
		"calls in flight":     {{Resource: mistraltest.InFlight, Max: size}},
	}
}

func TestAHiddenLimitIsNamed(t *testing.T) {
	sizes := []int64{1, 6, 15}
	if testing.Short() {
		sizes = []int64{6}
	}
	for _, size := range sizes {
		for kind, limits := range hiddenLimits(size) {
			for _, limit := range limits {
				for i, takes := range []time.Duration{100 * time.Millisecond, 400 * time.Millisecond, 2 * time.Second} {
					text, err := check(t, usual, withHidden(limit, takes, time.Duration(i)*330*time.Millisecond))
					about := fmt.Sprintf("%+v, calls of %v:\n%s", limit, takes, text)
					assert.Contains(t, text, fmt.Sprintf("no header shows: %s, about %d\n", kind, size), about)
					assert.NoError(t, err, about)
				}
			}
		}
	}
}

func TestCallsOfAboutASecondNeverNameTheWrongKind(t *testing.T) {
	for kind, limits := range hiddenLimits(6) {
		for takes := 600 * time.Millisecond; takes < 1700*time.Millisecond; takes += 130 * time.Millisecond {
			text, _ := check(t, usual, withHidden(limits[0], takes, takes))
			assert.Regexp(t, "no header shows: ("+kind+"|requests per second or calls in flight), about 6", text, takes)
		}
	}
}

func TestNoHiddenLimitIsMadeUp(t *testing.T) {
	busy := newAPI(mistraltest.Config{Limits: mistraltest.PerMinute(60, 500_000), Reply: func(c mistraltest.Call) mistraltest.Reply {
		reply := mistraltest.DefaultReply(c)
		if c.Number > calls+5 {
			reply.Fault = mistraltest.OverCapacity()
		}
		return reply
	}})
	var answers atomic.Int64
	optimistic := gateway{newAPI(mistraltest.Config{Limits: mistraltest.PerMinute(15, 500_000)}), func(h http.Header) {
		if answers.Add(1) == calls { // The probe is promised more room than there is, and its 429s name the limit.
			h.Set("X-Ratelimit-Limit-Req-Minute", "60")
			h.Set("X-Ratelimit-Remaining-Req-Minute", "50")
		}
	}}
	for want, api := range map[string]http.RoundTripper{
		"none, up to 20 calls in flight and 20 in a second\n  20 more sent, 20 served": today(),
		"none, up to 5 calls": busy,
		`none, up to \d calls.*\n  20 more sent, \d served, 0 got`: optimistic,
		"not tested": newAPI(mistraltest.Config{Limits: mistraltest.PerMinute(2, 50_000)}),
	} {
		text, _ := check(t, usual, api)
		assert.Regexp(t, "no header shows: "+want, text)
	}
}

func TestARunKeepsToItsStatedCost(t *testing.T) {
	for _, promptTokens := range []int64{20, 70, 150, int64(tokensPerCall) - maxTokens} {
		var spent atomic.Int64
		api := newAPI(mistraltest.Config{
			Limits: append(mistraltest.PerMinute(3000, 500_000), mistraltest.Limit{Resource: mistraltest.InFlight, Max: 19}),
			Reply: func(mistraltest.Call) mistraltest.Reply {
				spent.Add(promptTokens + maxTokens)
				return mistraltest.Reply{PromptTokens: promptTokens, CompletionTokens: maxTokens, Duration: 100 * time.Millisecond}
			},
		})
		_, err := check(t, usual, api)
		require.NoError(t, err)
		assert.LessOrEqual(t, spent.Load(), int64(4000), promptTokens)
		assert.LessOrEqual(t, api.Counts().Attempts, 100, promptTokens)
	}
}

func TestAHiddenLimitIsInTheFile(t *testing.T) {
	o := usual
	o.out = filepath.Join(t.TempDir(), "out")
	want, err := check(t, o, withHidden(mistraltest.Limit{Resource: mistraltest.InFlight, Max: 6}, 300*time.Millisecond, 0))
	require.NoError(t, err)
	t.Log(want)
	got, err := check(t, options{replay: o.out}, nil)
	require.NoError(t, err)
	assert.Equal(t, want, got)
	assert.Contains(t, got, "set MaxConcurrent")
}
