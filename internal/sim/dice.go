package sim

import (
	"math"
	"math/rand/v2"
	"time"
)

// dice make a situation's choices.
type dice struct{ *rand.Rand }

// Each part of a situation has a stream of dice to itself, so that a change to one leaves the rest of every seed alone.
const (
	situationStream = math.MaxUint64 - iota
	neighboursStream
	quirksStream
	rareCallsStream
	otherProgramStream
)

func newDice(seed, stream uint64) dice { return dice{rand.New(rand.NewPCG(seed, stream))} }

func (d dice) chance(p float64) bool { return d.Float64() < p }

// spread draws from least to most so that each doubling is equally likely.
func (d dice) spread(least, most float64) float64 { return least * math.Pow(most/least, d.Float64()) }

func (d dice) seconds(least, most float64) time.Duration {
	return time.Duration(d.spread(least, most)) * time.Second
}

func oneOf[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

func between[N ~int64](random *rand.Rand, least, most N) N {
	return least + N(random.Int64N(int64(most-least+1)))
}

// nextArrival draws the time until the next of calls that arrive at random.
func nextArrival(random *rand.Rand, perMinute float64) time.Duration {
	return time.Duration(random.ExpFloat64() * float64(time.Minute) / perMinute)
}
