package sim

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"time"

	fake "github.com/mistralrate/mistralrate/mistraltest"
)

// Traffic lists replays of the three public production traces in dir: whole
// and thinned, under limits that their mean demand fills to 50% and to 80%.
func Traffic(dir string) (loads []Load, err error) {
	for _, source := range []struct{ name, file string }{
		{"chat", "AzureLLMInferenceTrace_conv.csv"},
		{"code", "AzureLLMInferenceTrace_code.csv"},
		{"long prompts", "conversation_trace.jsonl"},
	} {
		trace, err := readTrace(filepath.Join(dir, source.file))
		if err != nil {
			return nil, err
		}
		for _, part := range []struct {
			name  string
			oneIn int
		}{{"whole", 1}, {"a fifth", 5}, {"a tenth", 10}} {
			for _, bound := range []struct {
				name     string
				resource fake.Resource
			}{{"requests", fake.Requests}, {"tokens", fake.Tokens}} {
				for _, percent := range []float64{50, 80} {
					loads = append(loads, Load{
						Name:   fmt.Sprintf("%s, %s, %s, %.0f%%", source.name, part.name, bound.name, percent),
						script: replay(trace, part.oneIn, bound.resource, percent/100),
					})
				}
			}
		}
	}
	return loads, nil
}

func replay(trace []arrival, oneIn int, resource fake.Resource, fill float64) func(*run) {
	return func(r *run) {
		var (
			calls           []call
			times           []time.Duration
			demand, largest int64
		)
		cache := map[uint64]bool{}
		for _, a := range trace {
			if r.random.IntN(oneIn) == 0 {
				c := r.callFor(a, cache)
				calls, times = append(calls, c), append(times, a.at)
				demand, largest = demand+c.cost(resource), max(largest, c.prompt)
			}
		}
		limit := 1 + int64(float64(demand)/traceLength.Minutes()/fill*(0.98+0.04*r.random.Float64()))
		if resource == fake.Tokens {
			limit = max(limit, largest) // or no client could save that call
		}
		r.connect(boundBy(resource, limit))
		for i, c := range calls {
			time.Sleep(times[i] - time.Since(r.server.started))
			r.start(c)
		}
	}
}

// callFor adds a's blocks to cache. Its leading blocks that were there are not charged.
func (r *run) callFor(a arrival, cache map[uint64]bool) call {
	c := chat(r.random, a.prompt, a.completion)
	if len(a.blocks) == 0 {
		return c
	}
	for i := 0; i < len(a.blocks) && cache[a.blocks[i]]; i++ {
		c.cached = min(c.prompt, c.cached+blockSize)
	}
	for _, id := range a.blocks {
		cache[id] = true
	}
	// Equal blocks are equal bytes. The first is a system prompt that many share, and the second names the conversation.
	c.body = func(b []byte) []byte {
		b = openMessage(openChat(b), "user")
		var density float64
		for i, id := range a.blocks {
			if i < 2 {
				density = bytesPerToken(rand.New(rand.NewPCG(r.seed, id)))
			}
			b = message{id, sizeOf(max(0, min(blockSize, a.prompt-int64(i)*blockSize)), density)}.appendText(b)
		}
		return closeChat(append(b, `"}`...), false)
	}
	return c
}
