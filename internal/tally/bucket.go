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
	b := bucket{
		Size:   sizeOf(s),
		Period: cmp.Or(s.Window, time.Minute),
		Spent:  used,
		At:     now.Add(Blind),
	}
	b.measurePeriod(now, s, 31*day)
	b.Spent = max(b.Spent, b.overdrawnTo(s))
	return b
}

func sizeOf(s Sample) float64 { return max(1, float64(s.Limit)) }

func (b *bucket) sound() bool { return b.Period >= time.Second && b.Size >= 1 }

// rate is how much comes back in a second.
func (b *bucket) rate() float64 { return b.Size / b.Period.Seconds() }

func (b *bucket) Used(now time.Time) float64 {
	return max(0, b.Spent-b.rate()*max(0, now.Sub(b.At).Seconds()))
}

func (b *bucket) Gradual() bool { return true }

func (b *bucket) Spend(now time.Time, amount float64) {
	used := b.Used(now)
	if used == 0 { // A full bucket gains nothing until the call has reached it.
		b.At = now.Add(Blind)
	} else if now.After(b.At) {
		b.At = now
	}
	b.Spent = max(0, used+amount)
}

// FallsTo rounds level down, because a bucket hands out only whole units.
func (b *bucket) FallsTo(now time.Time, level float64) time.Duration {
	level = math.Floor(max(0, level))
	if b.Used(now) <= level+epsilon {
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
	b.Spend(now, 0) // What has come back so far did so at the old rate.
	b.resize(sizeOf(s))
	b.measurePeriod(now, s, 2*b.Period)

	least := s.Used()
	if !s.Limited {
		least-- // The server rounds what remains down.
	}
	refilled := b.rate() * now.Sub(s.Sent).Seconds()
	foreign = max(0, least-b.Spent-refilled)
	b.Spent = max(b.Spent, least, b.overdrawnTo(s))
	if s.Remaining > 0 {
		b.Spent = min(b.Spent, s.mostUsed())
	}
	return foreign
}

// resize keeps what is left in the bucket, and not what was spent. So an
// empty bucket that is cut to a tenth is still empty, and not overdrawn nine times.
func (b *bucket) resize(size float64) {
	b.Spent = max(0, b.Spent+size-b.Size)
	b.Size = size
}

// overdrawnTo is the count that an empty bucket's time to fill implies, or zero
// if s shows none. We believe an overdraft of one limit at most.
func (b *bucket) overdrawnTo(s Sample) float64 {
	if s.Remaining > 0 || s.Window == 0 {
		return 0
	}
	return min(b.rate()*s.FullIn.Seconds(), 2*b.Size)
}

// measurePeriod works out the period, if the server names none, from the time that the used
// part takes to come back. The period changes only as far as rounding cannot
// explain, and not beyond ceiling, so that one odd reading does little harm.
func (b *bucket) measurePeriod(now time.Time, s Sample, ceiling time.Duration) {
	if s.Window > 0 || s.FullIn == 0 || s.Used() == 0 {
		return
	}
	mostUsed := s.Used()
	if s.Remaining == 0 {
		mostUsed = max(mostUsed, b.Used(now))
	}
	leastUsed := s.Used() - 1 // The server rounds what remains down.
	soonestFull := s.FullIn
	if soonestFull%time.Second == 0 {
		soonestFull -= time.Second // It may have been rounded up.
	}
	shortest := Seconds(soonestFull.Seconds() * b.Size / mostUsed)
	longest := Seconds(s.FullIn.Seconds() * b.Size / leastUsed)
	b.Period = max(time.Second, min(max(b.Period, shortest), longest, ceiling))
}
