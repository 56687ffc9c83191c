package estimate

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/recorded"
)

func TestTheEstimatorLearnsAModel(t *testing.T) {
	var e Estimator
	size := Size{Text: 6000, MaxOutput: 32_000, Generates: true}
	assert.Equal(t, ledger.Estimate{Prompt: 1500, Cost: 1756, Least: 750}, e.Estimate(size))
	for range 20 {
		e.Learn(size, Usage{Prompt: 1000, Cached: 800, Output: 50})
	}
	assert.InEpsilon(t, 1000, e.Estimate(size).Prompt, 0.02)
	assert.InEpsilon(t, 250, e.Estimate(size).Cost, 0.15)
}

func TestEstimatesOfRecordedPrompts(t *testing.T) {
	type prompt struct {
		Model    string
		Bytes    int64 `json:"request_bytes"`
		Chars    int64 `json:"text_chars"`
		Tokens   int64 `json:"prompt_tokens"`
		HasImage bool  `json:"has_image"`
	}
	ratios := map[string][]float64{}
	learnt := map[string]*Estimator{}
	for _, p := range recorded.Rows[prompt](t, "prompts.jsonl") {
		kind, size := "text", Size{Text: p.Bytes}
		if p.HasImage {
			kind, size = "image", Size{Text: p.Chars + 100, Media: 1}
		} else if p.Bytes < 1000 || p.Bytes > 20*p.Tokens { // trivial, or audio that the row does not mark
			continue
		}
		if learnt[p.Model] == nil {
			learnt[p.Model] = &Estimator{}
		}
		ratios[kind] = append(ratios[kind], float64(learnt[p.Model].Estimate(size).Prompt)/float64(p.Tokens))
		learnt[p.Model].Learn(size, Usage{Prompt: p.Tokens})
	}
	for kind, tolerance := range map[string]float64{"text": 0.1, "image": 1} {
		r := ratios[kind]
		require.Greater(t, len(r), 10)
		slices.Sort(r)
		t.Logf("%s: %d prompts, estimate over truth: median %.2f, range %.2f to %.2f", kind, len(r), r[len(r)/2], r[0], r[len(r)-1])
		assert.InDelta(t, 1, r[len(r)/2], tolerance, kind)
	}
}
