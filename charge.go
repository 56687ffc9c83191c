package mistralrate

import (
	"context"
	"net/http"
	"time"

	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/recent"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// This file decides what an attempt is charged, and when.

// An attempt is one sending of a call.
type attempt struct {
	call  *wire.Request
	from  caller
	route billedRoute
	taken int64 // call.Taken before it was sent
	lease *quota.Lease
}

// billing is what responses have shown of who and what gets charged.
type billing struct {
	keys   *recent.Map[caller, keyState]
	priced *recent.Map[billedRoute, bool] // has cost tokens, though such routes are not known to
}

// A keyState is the server's last word on a credential. It is zero if there has been none.
type keyState int8

const (
	keyAccepted keyState = iota + 1
	keyRejected
)

type billedRoute struct{ host, method, model string }

func newBilling() billing {
	const size = 4096
	return billing{recent.New[caller, keyState](size), recent.New[billedRoute, bool](size)}
}

// bills reports whether a may cost tokens, so that monthly limits apply to it.
func (b billing) bills(a *attempt) bool {
	return a.call.Tokens || a.call.Transcribes || b.priced.Get(a.route)
}

// A key is checked long before this, so one that has met silence for so long is valid.
const keyCheckedWithin = 15 * time.Second

// chargeForFailure is for an attempt that got an error response, or none. It
// costs its estimate if the server had all of it, and no word came back.
func (b billing) chargeForFailure(ctx context.Context, a *attempt, resp *http.Response, err error) int64 {
	const cloudflareTimeout = 524
	if resp != nil && resp.StatusCode == http.StatusUnauthorized {
		b.keys.Set(a.from, keyRejected)
	}
	key, hungUp := b.keys.Get(a.from), resp == nil && ctx.Err() != nil
	switch {
	case resp != nil && resp.StatusCode != http.StatusGatewayTimeout && resp.StatusCode != cloudflareTimeout,
		a.call.Taken() == a.taken || neverLeft(ctx, err),
		key == keyRejected,
		// Anyone can make up a key, and hang up before its 401.
		hungUp && key != keyAccepted && time.Since(historyOf(ctx).sentAt) < keyCheckedWithin,
		// A server that fails everything is doing no work, and an outage must not spend the month.
		!hungUp && a.lease.Outlook().Paused:
		return 0
	}
	e := a.lease.Estimate()
	if a.call.Hidden { // nor must a guess at what the body does not show
		return max(0, e.Cost-max(0, e.Prompt-a.call.Text))
	}
	return e.Cost
}

// settleAtEnd frees the lease of a model's call when its body or socket ends.
// Any other call is done with at once, so that its stream holds up nothing.
func (t *throttle) settleAtEnd(ctx context.Context, a *attempt, resp *http.Response) {
	headers, runsModel := readHeaders(resp.Header, a.call.Route), a.call.Operation != ""
	answer := ledger.Answer{Outcome: ledger.Served, Readings: headers.readings, Cost: headers.tokens, Date: headers.date}
	if runsModel && headers.tokens < 0 && (a.call.Stream || wire.IsStream(resp)) {
		answer.Outcome = ledger.Streaming
	}
	a.lease.Observe(answer)

	if runsModel {
		t.keys.Set(a.from, keyAccepted)
		body := wire.Watch(ctx, resp)
		if a.call.Agentic {
			t.learnModel(a.from, a.call, body)
		}
		price := answer.Cost
		body.OnEnd(func(end wire.End) { t.settle(a, price, end.Result) })
	} else {
		t.settle(a, answer.Cost, wire.Result{})
	}
	if t.store != nil {
		wire.Watch(ctx, resp).OnClose(a.lease.AwaitSync)
	}
}

// settle charges a served attempt by the best word that there is: the price in
// its headers unless that is negative, then its usage, then what was seen of it.
func (b billing) settle(a *attempt, price int64, result wire.Result) {
	expected, tokens, usage := a.lease.Estimate(), price, estimate.Usage{}
	switch {
	case result.Reported:
		cost := result.Cost(a.call.Route)
		usage = estimate.Usage{Prompt: result.Prompt, Cached: result.Cached, Output: max(0, cost+result.Cached-result.Prompt)}
		if price < 0 {
			tokens = cost
		}
	case price >= 0: // learn from the sum, split as was expected
		usage.Prompt = min(price, expected.Prompt)
		usage.Output = price - usage.Prompt
	default:
		tokens = max(expected.Cost, min(expected.Prompt, expected.Cost)+result.Streamed)
	}
	if tokens > 0 && !b.bills(a) {
		b.priced.Set(a.route, true)
	}
	a.lease.Settle(tokens, usage)
}
