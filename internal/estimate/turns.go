package estimate

import (
	"math/rand/v2"
	"slices"
	"sync"
)

// maxTurns bounds the memory of conversations, at 160 kB.
const maxTurns = 4096

// Turns remembers the prompts that recent calls were reported to have, by
// digest alone, for any number of estimators. A turn takes the place of
// whichever other has its slot. The zero value is ready, and safe for concurrent use.
type Turns struct {
	mu    sync.Mutex
	slots *[maxTurns]turn
}

type turn struct {
	digest       uint64
	text, prompt int64
	media        int
	hidden       bool
}

// NewEstimator returns an estimator that knows a conversation when it grows.
func (t *Turns) NewEstimator() Estimator { return Estimator{turns: t, salt: rand.Uint64()} }

// follows reports whether s is worth a slot. A short prompt cannot be far wrong.
func (e *Estimator) follows(s Size) bool {
	return e.turns != nil && len(s.Prefixes) > 0 && (s.Text >= fullText || s.Media > 0 || s.Hidden)
}

// split returns the tokens of the longest earlier prompt that s extends, and what s adds to it.
func (e *Estimator) split(s Size) (known float64, added Size) {
	if !e.follows(s) {
		return 0, s
	}
	e.turns.mu.Lock()
	defer e.turns.mu.Unlock()
	if e.turns.slots == nil {
		return 0, s
	}
	for _, prefix := range slices.Backward(s.Prefixes) {
		digest := prefix ^ e.salt
		if t := e.turns.slots[digest%maxTurns]; t.digest == digest {
			return float64(t.prompt), Size{Text: s.Text - t.text, Media: s.Media - t.media, Hidden: s.Hidden && !t.hidden}
		}
	}
	return 0, s
}

func (e *Estimator) remember(s Size, prompt int64) {
	if !e.follows(s) || prompt <= 0 {
		return
	}
	e.turns.mu.Lock()
	defer e.turns.mu.Unlock()
	if e.turns.slots == nil {
		e.turns.slots = new([maxTurns]turn)
	}
	digest := s.Prefixes[len(s.Prefixes)-1] ^ e.salt
	e.turns.slots[digest%maxTurns] = turn{digest, s.Text, prompt, s.Media, s.Hidden}
}
