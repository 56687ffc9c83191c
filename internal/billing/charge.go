package billing

import (
	"context"
	"net/http"
	"time"

	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// A Failure is what is known of an attempt that was not served.
type Failure struct {
	Response *http.Response // nil if there was none
	Body     *wire.Failure
	NoWork   bool // the server surely did none
	InOutage bool
}

// silent reports whether the server said nothing of the attempt: there was no response, or a 200 with no content.
func (f Failure) silent() bool {
	return f.Response == nil || (f.Body != nil && f.Body.Err != nil)
}

// timedOut reports whether a gateway has given up on the server.
func (f Failure) timedOut() bool {
	const cloudflareTimeout = 524
	switch f.status() {
	case http.StatusRequestTimeout, http.StatusGatewayTimeout, cloudflareTimeout:
		return true
	}
	return false
}

// status is zero if there was no response.
func (f Failure) status() int {
	if f.Response == nil {
		return 0
	}
	return f.Response.StatusCode
}

// Failed settles the lease. The attempt costs its estimate if the server had all of it, and no word came back.
func (b Bill) Failed(ctx context.Context, f Failure) {
	switch f.status() {
	case http.StatusOK:
		b.book.keys.Set(b.from, keyAccepted)
	case http.StatusUnauthorized:
		b.book.keys.Set(b.from, keyRejected)
	}
	var tokens int64
	if b.mayHaveRun(ctx, f) {
		tokens = b.visibleEstimate()
	}
	b.lease.Settle(tokens, estimate.Usage{})
}

// A key is checked long before this, so one that has met silence for so long is valid.
const keyCheckedWithin = 15 * time.Second

// mayHaveRun reports whether the model may have run, and billed, an attempt that failed.
func (b Bill) mayHaveRun(ctx context.Context, f Failure) bool {
	unanswered := f.silent() || f.timedOut()
	if !unanswered || f.NoWork {
		return false
	}
	delivered := b.call.Taken() > b.taken || f.status() == http.StatusOK
	key, _ := b.book.keys.Get(b.from)
	if !delivered || key == keyRejected {
		return false
	}
	if hungUp := f.silent() && ctx.Err() != nil; hungUp {
		// Anyone can make up a key, and hang up before its 401.
		return key == keyAccepted || time.Since(b.sentAt) >= keyCheckedWithin
	}
	// A server that fails everything is doing no work, and an outage must not spend the month.
	return !f.InOutage
}

// visibleEstimate is the attempt's estimate, less any guess at a prompt that the body does not show.
func (b Bill) visibleEstimate() int64 {
	e := b.lease.Estimate()
	if !b.call.Hidden {
		return e.Cost
	}
	guessed := max(0, e.Prompt-b.call.Text) // A token has a byte at least.
	return max(0, e.Cost-guessed)
}

// Served settles the lease of a model's call when its body or socket ends. Any other call is
// settled at once, so that its stream holds up nothing. The price is negative if the headers gave none.
func (b Bill) Served(ctx context.Context, resp *http.Response, price int64) {
	if b.call.Operation == "" {
		b.settle(price, wire.Result{})
		return
	}
	b.book.keys.Set(b.from, keyAccepted)
	body := wire.Watch(ctx, b.call, resp)
	if b.call.Agentic {
		b.learnModel(body)
	}
	body.OnEnd(func(result wire.Result) { b.settle(price, result) })
}

func (b Bill) settle(price int64, result wire.Result) {
	tokens, usage := b.costOf(price, result)
	if tokens > 0 && !b.MayCost() {
		b.book.priced.Set(b.route, true)
	}
	if result.Pages > 0 || result.AudioSeconds > 0 {
		b.lease.Count(func(totals *quota.Totals) {
			totals.OCRPages += result.Pages
			totals.AudioSeconds += result.AudioSeconds
		})
	}
	b.lease.Settle(tokens, usage)
}

// costOf returns what a served attempt is charged, and the usage to learn from. It goes by the best
// word that there is: the price in its headers unless that is negative, then its usage, then what was seen of it.
func (b Bill) costOf(price int64, result wire.Result) (tokens int64, usage estimate.Usage) {
	if result.Reported {
		cost := result.Cost(b.call.Route)
		usage = estimate.Usage{
			Prompt: result.Prompt,
			Cached: result.Cached,
			Output: max(0, cost+result.Cached-result.Prompt),
		}
		if price >= 0 {
			return price, usage
		}
		return cost, usage
	}
	expected := b.lease.Estimate()
	if price >= 0 { // The sum is split as was expected.
		prompt := min(price, expected.Prompt)
		return price, estimate.Usage{Prompt: prompt, Output: price - prompt}
	}
	seen := min(expected.Prompt, expected.Cost) + result.Streamed
	return max(expected.Cost, seen), estimate.Usage{}
}
