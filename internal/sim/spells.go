package sim

import (
	"context"
	"math/rand/v2"
	"net/http"
	"sync/atomic"
	"time"

	fake "github.com/mistralrate/mistralrate/mistraltest"
)

const (
	// BatchTime is how long the quota needs for the batch that meets a bad spell.
	BatchTime  = 10 * time.Minute
	spellStart = time.Minute
)

// A Spell is a time in which a share of all attempts fail.
type Spell struct {
	Share   float64
	Length  time.Duration
	start   time.Duration
	failure *failure
}

// TakesAway is the time for which the spell, in effect, stops the server.
func (s Spell) TakesAway() time.Duration { return time.Duration(s.Share * float64(s.Length)) }

func (s Spell) covers(elapsed time.Duration) bool {
	return elapsed >= s.start && elapsed < s.start+s.Length
}

// Spells lists batches of about 3,000 calls with no deadlines that meet a bad spell.
func Spells() []Load {
	return []Load{
		{Name: "503 for 20 s, 64 workers", Spell: Spell{1, 20 * time.Second, spellStart, unavailable}, script: batch(64)},
		{Name: "503 for 3 min, 16 workers", Spell: Spell{1, 3 * time.Minute, spellStart, unavailable}, script: batch(16)},
		{Name: "503 for 3 min, 3,000 workers", Spell: Spell{1, 3 * time.Minute, spellStart, unavailable}, script: batch(3000)},
		{Name: "half 503 for 10 min, 32 workers", Spell: Spell{0.5, 10 * time.Minute, spellStart, unavailable}, script: batch(32)},
		{Name: "30% capacity 429 for 10 min, 32 workers", Spell: Spell{0.3, 10 * time.Minute, spellStart, overCapacity}, script: batch(32)},
		{Name: "60% capacity 429 for 10 min, 32 workers", Spell: Spell{0.6, 10 * time.Minute, spellStart, overCapacity}, script: batch(32)},
		{Name: "capacity 429 for 2 min, 32 workers", Spell: Spell{1, 2 * time.Minute, spellStart, overCapacity}, script: batch(32)},
	}
}

func batch(workers int) func(*run) {
	return func(r *run) {
		limit := r.near(300)
		r.connect(boundBy(fake.Requests, limit))
		var left atomic.Int64
		left.Store(limit * int64(BatchTime/time.Minute))
		r.spawn(workers, func(transport http.RoundTripper, random *rand.Rand) {
			for left.Add(-1) >= 0 {
				r.send(context.Background(), transport, chat(random, between[int64](random, 100, 1000), between[int64](random, 20, 300)))
			}
		})
	}
}
