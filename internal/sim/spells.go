package sim

import (
	"context"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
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
	spell := func(f *failure, share float64, length time.Duration) Spell {
		return Spell{Share: share, Length: length, start: spellStart, failure: f}
	}
	return []Load{
		{Name: "503 for 20 s, 64 workers", Spell: spell(unavailable, 1, 20*time.Second), script: batch(64)},
		{Name: "503 for 3 min, 16 workers", Spell: spell(unavailable, 1, 3*time.Minute), script: batch(16)},
		{Name: "503 for 3 min, 3,000 workers", Spell: spell(unavailable, 1, 3*time.Minute), script: batch(3000)},
		{Name: "half 503 for 10 min, 32 workers", Spell: spell(unavailable, 0.5, 10*time.Minute), script: batch(32)},
		{Name: "30% capacity 429 for 10 min, 32 workers", Spell: spell(overCapacity, 0.3, 10*time.Minute), script: batch(32)},
		{Name: "60% capacity 429 for 10 min, 32 workers", Spell: spell(overCapacity, 0.6, 10*time.Minute), script: batch(32)},
		{Name: "capacity 429 for 2 min, 32 workers", Spell: spell(overCapacity, 1, 2*time.Minute), script: batch(32)},
	}
}

func batch(workers int) func(*run) {
	return func(r *run) {
		limit := r.near(300)
		r.connect(boundBy(mistraltest.Requests, limit))
		calls := int(limit) * int(BatchTime/time.Minute)
		r.share(calls, workers, func(w worker, _ int) {
			prompt := between[int64](w.random, 100, 1000)
			completion := between[int64](w.random, 20, 300)
			r.send(context.Background(), w.transport, chat(w.random, prompt, completion))
		})
	}
}
