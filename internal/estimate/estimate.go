// Package estimate predicts a call's tokens from its size, without a tokenizer.
//
// A prompt is priced in three parts: its bytes of text, its media, and what the body
// does not show, such as a stored history. An [Estimator] starts from assumed prices, and
// learns one model's real ones from the usage that its answers report. A conversation
// that extends an earlier one starts from that one's reported prompt, which [Turns] remembers.
package estimate

import (
	"math"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// Size is what a request shows of its cost before it is sent.
type Size struct {
	Text      int64    // bytes of text
	Media     int      // images, recordings and documents
	Hidden    bool     // the prompt has tokens that the body does not show
	Prefixes  []uint64 // as in [wire.Fields]
	Outputs   int64    // completions; zero if the route generates none
	MaxOutput int64    // bound on each; zero if there is none
}

// SizeOf returns the zero Size if the request's text is not charged in tokens.
func SizeOf(r *wire.Request) Size {
	if !r.Tokens {
		return Size{}
	}
	s := Size{Text: r.Text, Media: r.Media, Hidden: r.Hidden, Prefixes: r.Prefixes, MaxOutput: r.MaxTokens}
	if r.Generates {
		s.Outputs = max(1, r.Choices)
	}
	return s
}

// maxBytesPerToken is more than any recorded text needed. The highest was 7.2.
const maxBytesPerToken = 8

// Least is the fewest tokens that the prompt can have.
func (s Size) Least() int64 { return s.Text / maxBytesPerToken }

// Usage is a call's tokens as the server reported them.
type Usage struct {
	Prompt, Cached, Output int64
}

// What a model is assumed to charge until it has answered.
var (
	perByte   = guess{mean: 0.25, spread: 0.05}
	perMedia  = guess{mean: 1500, spread: 750}
	perHidden = guess{mean: 1000, spread: 1000}
)

const (
	// Until a model has answered, a completion is assumed to have usualOutput tokens.
	// If the call sets max_tokens, that is assumed instead, up to longOutput.
	usualOutput, longOutput = 256, 1024
	// fullText is the size, in bytes, at which a text has its full weight in the averages. Smaller
	// texts weigh less, as they are mostly fixed overhead. Larger ones weigh no more, so that one cannot set the price.
	fullText = 4000
)

// An Estimator learns one model's tokens from its recent calls.
// Its zero value is ready, and recalls no conversation.
type Estimator struct {
	text, media, hidden price
	output              average
	cached, reused      average // the share that is not charged: of a new prompt, and of one that was sent before

	turns *Turns
	salt  uint64 // keeps this model's turns apart from others'
}

// Estimate predicts the tokens of a call of size s.
func (e *Estimator) Estimate(s Size) ledger.Estimate {
	known, added := e.split(s)
	text, media := e.text.of(float64(added.Text), perByte), e.media.of(float64(added.Media), perMedia)
	fresh := text.plus(media)
	if added.Hidden {
		fresh = fresh.plus(e.hidden.of(1, perHidden))
	}
	prompt := max(0, known+fresh.mean)
	cost := prompt * (1 - e.cached.or(0))
	if known > 0 {
		cost = max(0, prompt-known*e.reused.or(0))
	}
	output := e.output.or(usualOutput)
	if s.MaxOutput > 0 {
		output = min(e.output.or(min(float64(s.MaxOutput), longOutput)), float64(s.MaxOutput))
	}
	cost += output * float64(s.Outputs)
	return ledger.Estimate{Prompt: whole(prompt), Spread: whole(fresh.spread), Cost: whole(cost), Least: s.Least()}
}

// whole rounds up, and keeps sums of estimates far from overflow.
func whole(tokens float64) int64 { return int64(math.Ceil(min(tokens, wire.MaxCount))) }

// Learn takes the usage that a call of size s had.
func (e *Estimator) Learn(s Size, u Usage) {
	known, added := e.split(s)
	fresh, text := float64(u.Prompt)-known, float64(added.Text)
	switch beyondText := fresh - e.text.of(text, perByte).mean; {
	case added.Hidden:
		e.hidden.add(max(0, beyondText-e.media.of(float64(added.Media), perMedia).mean), 1, perHidden)
	case s.Hidden: // what the conversation has gained may be hidden too, so it teaches no price
	case added.Media > 0:
		e.media.add(max(0, beyondText)/float64(added.Media), 1, perMedia)
	case text > 0 && fresh > 0 && fresh <= text: // a token has a byte at least, so more came from elsewhere
		e.text.add(fresh/text, min(1, text/fullText), perByte)
	}
	if cached := float64(min(u.Cached, u.Prompt)); known > 0 {
		e.reused.add(min(1, cached/known), 1)
	} else if u.Prompt > 0 {
		e.cached.add(cached/float64(u.Prompt), min(1, float64(s.Text)/fullText))
	}
	if s.Outputs > 0 {
		e.output.add(float64(u.Output)/float64(s.Outputs), 1)
	}
	e.remember(s, u.Prompt)
}
