package tally

import (
	"cmp"
	"math"
	"time"
)

// A bucket is the [Rule] of a token bucket: spend comes back at a steady rate, a whole limit in each Period.
type bucket struct {
	Size   float64       `json:"size"`
	Period time.Duration `json:"period"`
	Spent  float64       `json:"spent"` // as of At; more than Size after an overdraft
	At     time.Time     `json:"at"`
}

func newBucket(now time.Time, s Sample, used float64) bucket {
	b := bucket{Period: cmp.Or(s.Window, time.Minute), Spent: used, At: now.Add(Blind)}
	b.measure(now, s, 31*day)
	return b
}

// rate is how much comes back in a second.
func (b *bucket) rate() float64 { return b.Size / b.Period.Seconds() }

func (b *bucket) Used(now time.Time) float64 {
	return max(0, b.Spent-b.rate()*max(0, now.Sub(b.At).Seconds()))
}

func (b *bucket) Gradual() bool { return true }

func (b *bucket) Spend(now time.Time, amount float64) {
	used := b.Used(now)
	if used == 0 { // a full bucket gains nothing until the call has reached it
		b.At = now.Add(Blind)
	} else if now.After(b.At) {
		b.At = now
	}
	b.Spent = max(0, used+amount)
}

// FallsTo rounds level down, because a bucket hands out only whole units.
func (b *bucket) FallsTo(now time.Time, level float64) time.Duration {
	if level = math.Floor(max(0, level)); b.Used(now) <= level+1e-6 {
		return 0
	}
	return b.At.Add(Seconds((b.Spent - level) / b.rate())).Sub(now)
}

// Leaves need not look ahead, because spend comes back all the time.
func (b *bucket) Leaves(now time.Time, level, rate float64) time.Duration {
	if rate == 0 {
		return 0
	}
	return b.FallsTo(now, level)
}

func (b *bucket) Soonest(now time.Time, limit, ahead, entry float64) time.Duration {
	return Seconds((b.Used(now) + ahead + entry - limit) / b.rate())
}

// read corrects the bucket by s, and returns what others must have spent.
func (b *bucket) read(now time.Time, s Sample) (foreign float64) {
	b.Spend(now, 0) // what has come back so far did so at the old rate
	b.measure(now, s, 2*b.Period)
	least := s.Used() - 1 // the server rounds what remains down
	if s.Limited {
		least = s.Used()
	}
	foreign = max(0, least-b.Spent-b.rate()*now.Sub(s.Sent).Seconds())
	if s.Remaining == 0 && s.Window > 0 { // the time to fill shows an overdraft, of which we believe one limit at most
		least = max(least, min(b.rate()*s.FullIn.Seconds(), 2*b.Size))
	}
	if b.Spent = max(b.Spent, least); s.Remaining > 0 {
		b.Spent = min(b.Spent, s.Used()+s.Since)
	}
	return foreign
}

// measure takes the size from s and, if the server names no period, works it out from the time
// that the used part takes to come back. The period changes only as far as rounding cannot
// explain, and not beyond longest, so that one odd reading does little harm.
func (b *bucket) measure(now time.Time, s Sample, longest time.Duration) {
	b.Size = max(1, float64(s.Limit))
	if s.Window > 0 || s.FullIn == 0 || s.Used() == 0 {
		return
	}
	used, soonest := s.Used(), s.FullIn
	if s.Remaining == 0 {
		used = max(used, b.Used(now))
	}
	if soonest%time.Second == 0 {
		soonest -= time.Second // it may have been rounded up
	}
	least, most := Seconds(soonest.Seconds()*b.Size/used), Seconds(s.FullIn.Seconds()*b.Size/(s.Used()-1))
	b.Period = max(time.Second, min(max(b.Period, least), most, longest))
}
