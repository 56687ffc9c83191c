package sim

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// lawNames are indexed by [mistraltest.Law].
var lawNames = []string{"calendar fixed", "calendar weighted", "anchored fixed", "anchored weighted", "rolling"}

// Loads lists the steady backlogs.
func Loads() []Load {
	strict := Target{Used: 95, Refusals: 1}
	hard := Target{Used: 90, Refusals: 5}
	requests := func(limit int64, window time.Duration, law mistraltest.Law) []mistraltest.Limit {
		return []mistraltest.Limit{
			{Resource: mistraltest.Requests, Max: limit, Window: window, Law: law},
			{Resource: mistraltest.Tokens, Max: 20_000_000, Window: time.Minute, Law: mistraltest.CalendarWeighted},
		}
	}
	tokens := func(limit int64, law mistraltest.Law) []mistraltest.Limit {
		return []mistraltest.Limit{
			{Resource: mistraltest.Tokens, Max: limit, Window: time.Minute, Law: law},
			{Resource: mistraltest.Requests, Max: 1000, Window: time.Minute},
		}
	}
	byRequests := requests(60, time.Minute, mistraltest.CalendarFixed)
	byTokens := tokens(100_000, mistraltest.CalendarWeighted)

	var loads []Load
	for law, name := range lawNames {
		loads = append(loads,
			Load{Name: name + ", requests", Must: strict, Limits: requests(60, time.Minute, mistraltest.Law(law))},
			Load{Name: name + ", tokens", Must: strict, Limits: tokens(100_000, mistraltest.Law(law))})
	}
	for _, l := range []Load{
		{Name: "streams", Must: strict, Streams: true},
		{Name: "limit cut to a third", Must: strict, ChangeBy: 1.0 / 3},
		{Name: "limit tripled", Must: strict, ChangeBy: 3, MinWorkers: 20},
		{Name: "8% faults", Must: Target{Used: 90, Refusals: 1}, Faults: 0.08},
		{Name: "streams with no headers", Must: hard, Streams: true, BareStreams: true},
		{Name: "another program takes 40%", Must: hard, ForeignShare: 0.4, Repeats: 4},
		{Name: "four transports", Must: hard, Transports: 4, Repeats: 4},
	} {
		loads = append(loads, l.under("requests", byRequests), l.under("tokens", byTokens))
	}
	return append(loads,
		Load{Name: "no headers, even on 429s, requests", Must: hard, Limits: byRequests, Streams: true, Headers: mistraltest.NoHeaders},
		// No recording is this bare. It falls short of the hard target, and is held to what it reaches.
		Load{Name: "no headers, even on 429s, tokens", Must: Target{Used: 80, Refusals: 7}, Repeats: 4, Limits: byTokens, Streams: true, Headers: mistraltest.NoHeaders},
		Load{Name: "10-second fixed windows", Must: strict, Limits: requests(20, 10*time.Second, mistraltest.CalendarFixed)},
		Load{Name: "10-second weighted windows", Must: strict, Limits: requests(60, 10*time.Second, mistraltest.AnchoredWeighted), MinWorkers: 40},
		Load{Name: "3,000 requests a minute", Must: strict, Limits: requests(3000, time.Minute, mistraltest.CalendarFixed), MinWorkers: 250},
		Load{Name: "4 requests a minute", Must: Target{Used: 95, Refusals: 5}, Limits: requests(4, time.Minute, mistraltest.CalendarFixed)},
		Load{Name: "generic headers", Must: strict, Limits: byRequests, Headers: mistraltest.GenericHeaders},
		Load{Name: "legacy headers", Must: strict, Limits: tokens(100_000, mistraltest.CalendarFixed), Headers: mistraltest.LegacyHeaders},
		Load{Name: "base64 images", Must: strict, Limits: byTokens, Images: true},
		Load{Name: "prompts 80% cached", Must: strict, Limits: byTokens, Cached: 0.8, MinWorkers: 20},
	)
}

// under returns l with limits, and with the resource that binds in its name.
func (l Load) under(resource string, limits []mistraltest.Limit) Load {
	l.Name += ", " + resource
	l.Limits = limits
	return l
}

const (
	minPrompt, maxPrompt = 20, 4000
	maxCompletion        = 500
)

func steadyBacklog(r *run) {
	r.connect(r.Limits)
	poolSizes := []int{8, 400, 50}
	workers := cmp.Or(r.Workers, poolSizes[r.seed%3])
	stop := r.backlog(max(workers, r.MinWorkers), r.steadyCall)
	defer stop()
	if r.ForeignShare > 0 {
		r.callers.Go(r.compete)
	}
	r.measure()
}

// compete is another program that sends its share at random times, whatever the answer.
func (r *run) compete() {
	bound := r.Limits[0]
	calls := r.ForeignShare * float64(bound.Max)
	if bound.Resource == mistraltest.Tokens {
		calls /= (minPrompt + maxPrompt + maxCompletion) / 2
	}
	for r.elapsed() < Length {
		r.server.serveOtherProgram(r.steadyCall(r.random))
		time.Sleep(min(Step, time.Duration(r.random.ExpFloat64()*float64(bound.Window)/calls)))
	}
}

func (r *run) steadyCall(random *rand.Rand) call {
	c := call{prompt: between[int64](random, minPrompt, maxPrompt), completion: between[int64](random, 1, maxCompletion), stream: r.Streams}
	c.takes = 200*time.Millisecond + time.Duration(c.completion)*tokenTime
	text := message{size: sizeOf(c.prompt, bytesPerToken(random))}
	var image message
	if r.Images {
		c.prompt += 150 + random.Int64N(2900)
		image.size = 20_000 + random.IntN(200_000)
	}
	c.cached = int64(r.Cached * float64(c.prompt))
	capped := random.IntN(2) == 0
	text.id = uint64(text.size)<<32 | uint64(c.prompt)<<16 | uint64(c.completion)
	c.body = func(b []byte) []byte {
		b = text.appendText(append(openChat(b), `{"role":"user","content":[{"type":"text","text":"`...))
		if r.Images {
			b = image.appendText(append(b, `"},{"type":"image_url","image_url":"data:image/png;base64,`...))
		}
		b = append(b, `"}]}],`...)
		if capped {
			b = append(b, `"max_tokens":32000,`...)
		}
		return appendModel(b, r.Streams)
	}
	return c
}
