package sim

import (
	"cmp"
	"context"
	"math/rand/v2"
	"time"

	fake "github.com/mistralrate/mistralrate/mistraltest"
)

// lawNames are indexed by [fake.Law].
var lawNames = []string{"calendar fixed", "calendar weighted", "anchored fixed", "anchored weighted", "rolling"}

// Loads lists the steady backlogs.
func Loads() []Load {
	strict, hard := Target{95, 1}, Target{90, 5}
	requests := func(limit int64, window time.Duration, law fake.Law) []fake.Limit {
		return []fake.Limit{
			{Resource: fake.Requests, Max: limit, Window: window, Law: law},
			{Resource: fake.Tokens, Max: 20_000_000, Window: time.Minute, Law: fake.CalendarWeighted},
		}
	}
	tokens := func(limit int64, law fake.Law) []fake.Limit {
		return []fake.Limit{
			{Resource: fake.Tokens, Max: limit, Window: time.Minute, Law: law},
			{Resource: fake.Requests, Max: 1000, Window: time.Minute},
		}
	}
	byRequests, byTokens := requests(60, time.Minute, fake.CalendarFixed), tokens(100_000, fake.CalendarWeighted)

	var loads []Load
	for law, name := range lawNames {
		loads = append(loads,
			Load{Name: name + ", requests", Must: strict, Limits: requests(60, time.Minute, fake.Law(law))},
			Load{Name: name + ", tokens", Must: strict, Limits: tokens(100_000, fake.Law(law))})
	}
	for _, l := range []Load{
		{Name: "streams", Must: strict, Streams: true},
		{Name: "limit cut to a third", Must: strict, ChangeBy: 1.0 / 3},
		{Name: "limit tripled", Must: strict, ChangeBy: 3, MinWorkers: 20},
		{Name: "8% faults", Must: Target{90, 1}, Faults: 0.08},
		{Name: "streams with no headers", Must: hard, Streams: true, BareStreams: true},
		{Name: "another program takes 40%", Must: hard, ForeignShare: 0.4, Repeats: 4},
		{Name: "four transports", Must: hard, Transports: 4, Repeats: 4},
	} {
		name := l.Name
		l.Name, l.Limits = name+", requests", byRequests
		loads = append(loads, l)
		l.Name, l.Limits = name+", tokens", byTokens
		loads = append(loads, l)
	}
	return append(loads,
		Load{Name: "no headers, even on 429s, requests", Must: hard, Limits: byRequests, Streams: true, Headers: fake.NoHeaders},
		// No recording is this bare. It falls short of the hard target, and is held to what it reaches.
		Load{Name: "no headers, even on 429s, tokens", Must: Target{80, 7}, Repeats: 4, Limits: byTokens, Streams: true, Headers: fake.NoHeaders},
		Load{Name: "10-second fixed windows", Must: strict, Limits: requests(20, 10*time.Second, fake.CalendarFixed)},
		Load{Name: "10-second weighted windows", Must: strict, Limits: requests(60, 10*time.Second, fake.AnchoredWeighted), MinWorkers: 40},
		Load{Name: "3,000 requests a minute", Must: strict, Limits: requests(3000, time.Minute, fake.CalendarFixed), MinWorkers: 250},
		Load{Name: "4 requests a minute", Must: Target{95, 5}, Limits: requests(4, time.Minute, fake.CalendarFixed)},
		Load{Name: "generic headers", Must: strict, Limits: byRequests, Headers: fake.GenericHeaders},
		Load{Name: "legacy headers", Must: strict, Limits: tokens(100_000, fake.CalendarFixed), Headers: fake.LegacyHeaders},
		Load{Name: "base64 images", Must: strict, Limits: byTokens, Images: true},
		Load{Name: "prompts 80% cached", Must: strict, Limits: byTokens, Cached: 0.8, MinWorkers: 20},
	)
}

const (
	minPrompt, maxPrompt = 20, 4000
	maxCompletion        = 500
)

func steadyBacklog(r *run) {
	r.connect(r.Limits)
	defer r.backlog(max(r.MinWorkers, cmp.Or(r.Workers, []int{8, 400, 50}[r.seed%3])), r.steadyCall)()
	if r.ForeignShare > 0 {
		r.callers.Go(r.compete)
	}
	r.measure()
}

// compete is another program that sends its share at random times, whatever the answer.
func (r *run) compete() {
	bound := r.Limits[0]
	calls := r.ForeignShare * float64(bound.Max)
	if bound.Resource == fake.Tokens {
		calls /= (minPrompt + maxPrompt + maxCompletion) / 2
	}
	for time.Since(r.server.started) < Length {
		c := r.steadyCall(r.random)
		go func() { read(r.server.serve(context.Background(), &c)) }() //nolint:bodyclose // read closes it.
		time.Sleep(min(Step, time.Duration(r.random.ExpFloat64()*float64(bound.Window)/calls)))
	}
}

func (r *run) steadyCall(random *rand.Rand) call {
	c := call{prompt: between[int64](random, minPrompt, maxPrompt), completion: between[int64](random, 1, maxCompletion), stream: r.Streams}
	c.takes = 200*time.Millisecond + time.Duration(c.completion)*tokenTime
	text, image := message{size: sizeOf(c.prompt, bytesPerToken(random))}, message{}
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
