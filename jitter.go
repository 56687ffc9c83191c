package mistralrate

import (
	"math/rand/v2"
	"sync"
	"time"
)

// A jitter draws the random part of backoffs. It is seeded from the clock, so
// processes differ from each other, while a test on a fake clock repeats itself.
type jitter struct {
	mu     sync.Mutex
	random *rand.Rand
}

func newJitter() *jitter {
	seed := uint64(time.Now().UnixNano())
	return &jitter{random: rand.New(rand.NewPCG(seed, 0))}
}

// upTo returns a duration from zero to most.
func (j *jitter) upTo(most time.Duration) time.Duration {
	j.mu.Lock()
	defer j.mu.Unlock()
	return time.Duration(j.random.Int64N(int64(most) + 1))
}
