package sim

import (
	"context"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

const firstContext, lastContext = 12_000, 130_000

// Agents lists coding agents, which resend a growing context with a second between turns.
// Nobody knows whether cached tokens need room at admission, so both are here.
func Agents() []Load {
	return []Load{
		{Name: "one, cached, 200,000 a minute", script: agents(1, 200_000, true)},
		{Name: "one, cached and admitted free, 200,000", script: agents(1, 200_000, true), cacheAdmitsFree: true},
		{Name: "six, cached, 400,000", script: agents(6, 400_000, true)},
		{Name: "six, cached and admitted free, 400,000", script: agents(6, 400_000, true), cacheAdmitsFree: true},
		{Name: "one, uncached, 500,000", script: agents(1, 500_000, false)},
	}
}

func agents(n int, limit int64, cached bool) func(*run) {
	return func(r *run) {
		r.connect(boundBy(mistraltest.Tokens, r.near(limit)))
		r.spawn(n, func(w worker) {
			time.Sleep(between(w.random, 0, time.Minute))
			for r.elapsed() < Length {
				r.converse(w.transport, w.random, cached)
			}
		})
	}
}

// converse sends one conversation. Each request's messages extend those of the last.
func (r *run) converse(transport http.RoundTripper, random *rand.Rand, cached bool) {
	density := bytesPerToken(random)
	history := openChat(nil)
	c := call{body: func(b []byte) []byte { return closeChat(append(b, history...), false) }}
	say := func(role string, tokens int64) {
		m := message{id: random.Uint64(), size: sizeOf(tokens, density*(0.85+0.3*random.Float64()))}
		history = m.appendTo(history, role)
		c.prompt += tokens
	}
	say("system", firstContext-500)
	say("user", 500)
	for c.prompt <= lastContext && r.elapsed() < Length {
		c.completion = between[int64](random, 20, 400)
		c.takes = timeFor(c.completion)
		r.send(context.Background(), transport, c)
		if cached {
			c.cached = c.prompt
		}
		say("assistant", c.completion)
		say("tool", between[int64](random, 200, 3000))
		time.Sleep(time.Second)
	}
}
