package estimate

import "math"

const (
	// keep is the share of its weight that a sample keeps when the next one comes.
	// More gives a steadier average; less follows a change sooner.
	keep = 0.95
	// priorWeight is the weight of the assumed mean. It is small, so the first sample all but replaces it.
	priorWeight = 0.1
)

// An average is a weighted mean in which old samples fade.
type average struct {
	sum    float64
	weight float64
}

// add takes a sample, whose weight is 1 at most.
func (a *average) add(sample, weight float64) {
	left := 1 - (1-keep)*weight
	a.sum = left*a.sum + sample*weight
	a.weight = left*a.weight + weight
}

// or returns the average, drawn towards prior while there are few samples.
func (a average) or(prior float64) float64 {
	return (a.sum + prior*priorWeight) / (a.weight + priorWeight)
}

// A guess is a number of tokens, with its standard deviation.
type guess struct{ mean, spread float64 }

// plus adds two guesses whose errors are independent.
func (g guess) plus(other guess) guess {
	return guess{mean: g.mean + other.mean, spread: math.Hypot(g.spread, other.spread)}
}

// A price learns how many tokens one unit of a prompt costs, and how much that varies.
type price struct{ tokens, squaredMiss average }

// add takes the tokens that one unit has cost.
func (p *price) add(tokens, weight float64, prior guess) {
	miss := tokens - p.tokens.or(prior.mean)
	p.squaredMiss.add(miss*miss, weight)
	p.tokens.add(tokens, weight)
}

// of predicts the tokens of so many units. They are negative if a conversation has shrunk.
func (p *price) of(units float64, prior guess) guess {
	if units == 0 {
		return guess{}
	}
	// One sample says little of a spread, so the prior counts as a whole one.
	variance := (p.squaredMiss.sum + prior.spread*prior.spread) / (p.squaredMiss.weight + 1)
	return guess{mean: units * p.tokens.or(prior.mean), spread: math.Abs(units) * math.Sqrt(variance)}
}
