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
	usualOutput = 256
	longOutput  = 1024
	// fullText is the size, in bytes, at which a text has its full weight in the averages. Smaller
	// texts weigh less, as they are mostly fixed overhead. Larger ones weigh no more, so that one cannot set the price.
	fullText = 4000
)

// An Estimator learns one model's tokens from its recent calls.
// Its zero value is ready, and recalls no conversation.
type Estimator struct {
	text   price   // of a byte
	media  price   // of an image, a recording or a document
	hidden price   // of what the body does not show
	output average // the tokens of a completion
	cached average // the share of a new prompt that is not charged
	reused average // the same share, of the part of a prompt that was sent before

	turns *Turns
	salt  uint64 // keeps this model's turns apart from others'
}

// Estimate predicts the tokens of a call of size s.
func (e *Estimator) Estimate(s Size) ledger.Estimate {
	known, added := e.split(s)
	fresh := e.priceOf(added)
	prompt := max(0, known+fresh.mean)
	charged := prompt * (1 - e.cached.or(0))
	if known > 0 {
		charged = max(0, prompt-known*e.reused.or(0))
	}
	return ledger.Estimate{
		Prompt: whole(prompt),
		Spread: whole(fresh.spread),
		Cost:   whole(charged + e.completion(s)*float64(s.Outputs)),
		Least:  s.Least(),
	}
}

// priceOf predicts the tokens of a prompt, or of the part that extends an earlier one.
func (e *Estimator) priceOf(s Size) guess {
	tokens := e.text.of(float64(s.Text), perByte).plus(e.media.of(float64(s.Media), perMedia))
	if s.Hidden {
		tokens = tokens.plus(e.hidden.of(1, perHidden))
	}
	return tokens
}

// completion predicts the tokens of each of a call's completions.
func (e *Estimator) completion(s Size) float64 {
	if s.MaxOutput <= 0 {
		return e.output.or(usualOutput)
	}
	most := float64(s.MaxOutput)
	return min(e.output.or(min(most, longOutput)), most)
}

// whole rounds up, and keeps sums of estimates far from overflow.
func whole(tokens float64) int64 { return int64(math.Ceil(min(tokens, wire.MaxCount))) }

// Learn takes the usage that a call of size s had.
func (e *Estimator) Learn(s Size, u Usage) {
	known, added := e.split(s)
	// What a conversation with a hidden part has gained may be hidden too, so it teaches no price.
	if !s.Hidden || added.Hidden {
		e.learnPrice(added, float64(u.Prompt)-known)
	}
	cached := float64(min(u.Cached, u.Prompt))
	if known > 0 {
		e.reused.add(min(1, cached/known), 1)
	} else if u.Prompt > 0 {
		e.cached.add(cached/float64(u.Prompt), weightOf(s))
	}
	if s.Outputs > 0 {
		e.output.add(float64(u.Output)/float64(s.Outputs), 1)
	}
	e.remember(s, u.Prompt)
}

// learnPrice takes the tokens of a prompt of size s. It corrects the price
// of the part that is least well known, and takes the other prices as right.
func (e *Estimator) learnPrice(s Size, tokens float64) {
	text := float64(s.Text)
	media := float64(s.Media)
	beyondText := tokens - e.text.of(text, perByte).mean
	switch {
	case s.Hidden:
		e.hidden.add(max(0, beyondText-e.media.of(media, perMedia).mean), 1, perHidden)
	case media > 0:
		e.media.add(max(0, beyondText)/media, 1, perMedia)
	case 0 < tokens && tokens <= text: // A token has a byte at least, so any more came from elsewhere.
		e.text.add(tokens/text, weightOf(s), perByte)
	}
}

// weightOf is how much a prompt of size s counts in an average.
func weightOf(s Size) float64 { return min(1, float64(s.Text)/fullText) }
