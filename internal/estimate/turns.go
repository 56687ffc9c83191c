package estimate

import (
	"math/rand/v2"
	"slices"

	"github.com/mistralrate/mistralrate/internal/recent"
)

// maxTurns bounds the memory of conversations, at under a megabyte.
const maxTurns = 4096

// Turns remembers the prompts that recent calls were reported to have, by
// digest alone, for any number of estimators. It is safe for concurrent use.
type Turns struct {
	byDigest *recent.Map[uint64, turn]
}

type turn struct {
	prompt int64 // tokens
	text   int64
	media  int
	hidden bool
}

// NewTurns returns an empty memory.
func NewTurns() *Turns { return &Turns{byDigest: recent.New[uint64, turn](maxTurns)} }

// NewEstimator returns an estimator that knows a conversation when it grows.
func (t *Turns) NewEstimator() Estimator { return Estimator{turns: t, salt: rand.Uint64()} }

// follows reports whether s is worth remembering. A short prompt cannot be far wrong.
func (e *Estimator) follows(s Size) bool {
	mayBeLarge := s.Text >= fullText || s.Media > 0 || s.Hidden
	return e.turns != nil && len(s.Prefixes) > 0 && mayBeLarge
}

// split returns the tokens of the longest earlier prompt that s extends, and what s adds to it.
func (e *Estimator) split(s Size) (known float64, added Size) {
	if !e.follows(s) {
		return 0, s
	}
	for _, prefix := range slices.Backward(s.Prefixes) {
		if t, ok := e.turns.byDigest.Get(prefix ^ e.salt); ok {
			return float64(t.prompt), Size{Text: s.Text - t.text, Media: s.Media - t.media, Hidden: s.Hidden && !t.hidden}
		}
	}
	return 0, s
}

func (e *Estimator) remember(s Size, prompt int64) {
	if !e.follows(s) || prompt <= 0 {
		return
	}
	whole := s.Prefixes[len(s.Prefixes)-1]
	e.turns.byDigest.Set(whole^e.salt, turn{prompt: prompt, text: s.Text, media: s.Media, hidden: s.Hidden})
}
