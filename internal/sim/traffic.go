package sim

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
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
				resource mistraltest.Resource
			}{{"requests", mistraltest.Requests}, {"tokens", mistraltest.Tokens}} {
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

func replay(trace []arrival, oneIn int, resource mistraltest.Resource, fill float64) func(*run) {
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
				calls = append(calls, c)
				times = append(times, a.at)
				demand += c.cost(resource)
				largest = max(largest, c.prompt)
			}
		}
		perMinute := float64(demand) / traceLength.Minutes()
		variation := 0.98 + 0.04*r.random.Float64()
		limit := 1 + int64(perMinute/fill*variation)
		if resource == mistraltest.Tokens {
			limit = max(limit, largest) // or no client could save that call
		}
		r.connect(boundBy(resource, limit))
		for i, c := range calls {
			time.Sleep(times[i] - r.elapsed())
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
			tokens := max(0, min(blockSize, a.prompt-int64(i)*blockSize))
			b = message{id: id, size: sizeOf(tokens, density)}.appendText(b)
		}
		return closeChat(append(b, `"}`...), false)
	}
	return c
}
