// Package estimate predicts a call's tokens from its size.
package estimate

import (
	"math"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// Size is what a request shows of its cost before it is sent.
type Size struct {
	Text      int64 // bytes of text
	Media     int   // images, recordings and documents
	MaxOutput int64 // bound on the completion; zero if there is none
	Generates bool  // whether there is a completion at all
}

// SizeOf returns the zero Size if the request's text is not charged in tokens.
func SizeOf(r *wire.Request) Size {
	if !r.Tokens {
		return Size{}
	}
	return Size{Text: r.Text, Media: r.Media, MaxOutput: r.MaxTokens, Generates: r.Generates}
}

// maxBytesPerToken is beyond the sparsest text on record, which had 7.2.
const maxBytesPerToken = 8

// Least is the fewest tokens that the prompt can have.
func (s Size) Least() int64 { return s.Text / maxBytesPerToken }

// Usage is a call's tokens as the server reported them.
type Usage struct {
	Prompt, Cached, Output int64
}

// What a model is assumed to use until it has answered.
const (
	tokensPerByte  = 0.25
	tokensPerMedia = 1500
	outputTokens   = 256
)

// An Estimator learns one model's tokens from its recent calls.
type Estimator struct {
	text, media, output, cached average
}

// An average is a ratio of two sums in which old terms fade.
type average struct{ sum, weight float64 }

func (a *average) add(sum, weight float64) {
	const keep = 0.95
	a.sum, a.weight = keep*a.sum+sum, keep*a.weight+weight
}

// or is the average, drawn towards prior until it has more than weight behind it.
func (a average) or(prior, weight float64) float64 {
	return (a.sum + prior*weight) / (a.weight + weight)
}

func (e *Estimator) textTokens(s Size) float64 {
	// Tiny requests are mostly fixed overhead, and must not set the ratio for large ones.
	return float64(s.Text) * e.text.or(tokensPerByte, 400)
}

// Estimate predicts the tokens of a call of size s.
func (e *Estimator) Estimate(s Size) ledger.Estimate {
	prompt := e.textTokens(s) + float64(s.Media)*e.media.or(tokensPerMedia, 0.1)
	cost := prompt * (1 - e.cached.or(0, 400))
	if s.Generates {
		output := e.output.or(outputTokens, 0.1)
		if s.MaxOutput > 0 {
			output = min(output, float64(s.MaxOutput))
		}
		cost += output
	}
	return ledger.Estimate{Prompt: int64(math.Ceil(prompt)), Cost: int64(math.Ceil(cost)), Least: s.Least()}
}

// Learn takes the usage that a call of size s had.
func (e *Estimator) Learn(s Size, u Usage) {
	if s.Media > 0 {
		e.media.add(max(0, float64(u.Prompt)-e.textTokens(s)), float64(s.Media))
	} else if s.Text > 0 {
		e.text.add(float64(u.Prompt), float64(s.Text))
	}
	e.cached.add(float64(min(u.Cached, u.Prompt)), float64(u.Prompt))
	if s.Generates {
		e.output.add(float64(u.Output), 1)
	}
}
