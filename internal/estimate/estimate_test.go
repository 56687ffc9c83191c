package estimate

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/recorded"
	"github.com/mistralrate/mistralrate/internal/wire"
)

func TestTheEstimatorLearnsAModel(t *testing.T) {
	var e Estimator
	size := Size{Text: 6000, Outputs: 1}
	assert.Equal(t, ledger.Estimate{Prompt: 1500, Spread: 300, Cost: 1756, Least: 750}, e.Estimate(size))
	for range 20 {
		e.Learn(size, Usage{Prompt: 1000, Cached: 800, Output: 50})
	}
	assert.InEpsilon(t, 1000, e.Estimate(size).Prompt, 0.02)
	assert.InEpsilon(t, 250, e.Estimate(size).Cost, 0.15)
}

func TestTheSpreadIsTheErrorThatWasMeasured(t *testing.T) {
	for miss, want := range map[int64]float64{0: 90, 600: 600} {
		var e Estimator
		for i := range int64(200) {
			e.Learn(Size{Text: 8000}, Usage{Prompt: 2000 + miss*(i%2*2-1)})
		}
		assert.InEpsilon(t, want, e.Estimate(Size{Text: 8000}).Spread, 0.1)
	}
}

func TestOneOddCallDoesNotSetThePriceOfText(t *testing.T) {
	for name, c := range map[string]struct {
		size   Size
		prompt int64
	}{
		"a file":                  {Size{Text: 200, Hidden: true}, 60_000},
		"a file beside much text": {Size{Text: 100_000, Hidden: true}, 85_000},
		"an image":                {Size{Text: 200, Media: 1}, 4000},
		"what a gateway adds":     {Size{Text: 200}, 60_000},
		"a tiny call":             {Size{Text: 20}, 18},
		"a dense giant":           {Size{Text: 400_000}, 200_000},
	} {
		var e Estimator
		for range 20 {
			e.Learn(Size{Text: 8000}, Usage{Prompt: 2000})
		}
		e.Learn(c.size, Usage{Prompt: c.prompt})
		assert.InEpsilon(t, 10_000, e.Estimate(Size{Text: 40_000}).Prompt, 0.1, name)
	}
}

func TestHiddenTokensAreExpectedOfCallsThatHideSome(t *testing.T) {
	var e Estimator
	file := Size{Text: 200, Hidden: true}
	for range 5 {
		e.Learn(file, Usage{Prompt: 60_000})
	}
	assert.InEpsilon(t, 60_000, e.Estimate(file).Prompt, 0.05)
	assert.EqualValues(t, 25, e.Estimate(file).Least)
}

func TestEveryChoiceHasACompletion(t *testing.T) {
	for name, c := range map[string]struct {
		fields wire.Fields
		learnt int64 // the output of earlier calls with four choices
		want   float64
	}{
		"one":                       {wire.Fields{}, 0, 256},
		"eight, capped":             {wire.Fields{Choices: 8, MaxTokens: 500}, 0, 4000},
		"a cap that says little":    {wire.Fields{MaxTokens: 32_000}, 0, 1024},
		"the same, once learnt":     {wire.Fields{MaxTokens: 32_000}, 400, 100},
		"eight, learnt from four":   {wire.Fields{Choices: 8}, 400, 800},
		"capped below what is used": {wire.Fields{Choices: 2, MaxTokens: 10}, 400, 20},
	} {
		var e Estimator
		for i := 0; i < 50 && c.learnt > 0; i++ {
			e.Learn(Size{Outputs: 4}, Usage{Output: c.learnt})
		}
		size := SizeOf(&wire.Request{Route: wire.Route{Tokens: true, Generates: true}, Fields: c.fields})
		assert.InEpsilon(t, c.want, e.Estimate(size).Cost, 0.07, name)
	}
}

func TestAConversationIsEstimatedFromItsLastTurn(t *testing.T) {
	turns := NewTurns()
	e, other := turns.NewEstimator(), turns.NewEstimator()
	e.Learn(Size{Text: 300_000, Hidden: true, Prefixes: []uint64{1}}, Usage{Prompt: 99_000})
	e.Learn(Size{Text: 304_000, Hidden: true, Prefixes: []uint64{1, 2}}, Usage{Prompt: 100_000, Cached: 99_000})

	next := Size{Text: 308_000, Hidden: true, Prefixes: []uint64{1, 2, 3, 4}}
	got := e.Estimate(next)
	assert.EqualValues(t, 101_000, got.Prompt)
	assert.EqualValues(t, 200, got.Spread)
	assert.Less(t, got.Cost, got.Prompt/8, "what was sent before is cached")
	assert.EqualValues(t, 78_000, other.Estimate(next).Prompt, "another model counts in its own way")
}

func TestTheMemoryOfTurnsIsBounded(t *testing.T) {
	turns := NewTurns()
	e := turns.NewEstimator()
	turn := func(digest uint64) Size { return Size{Text: 8000, Prefixes: []uint64{digest}} }
	for digest := range uint64(2 * maxTurns) {
		e.Learn(turn(digest), Usage{Prompt: 2000})
	}
	assert.Positive(t, e.Estimate(turn(0)).Spread, "forgotten")
	assert.Zero(t, e.Estimate(turn(2*maxTurns-1)).Spread)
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
