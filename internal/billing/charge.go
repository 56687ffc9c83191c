// Package billing decides which quota a call draws on, and what each attempt is charged.
package billing

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/recent"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// A Book holds what responses have shown of who and what gets charged.
type Book struct {
	Names
	models *recent.Map[stored, string]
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

// NewBook returns an empty book.
func NewBook(n Names) *Book {
	const size = 4096
	return &Book{n, recent.New[stored, string](maxRemembered), recent.New[caller, keyState](size), recent.New[billedRoute, bool](size)}
}

// A Bill is one attempt's account. After Start, call Served or Failed once.
type Bill struct {
	Key quota.Key

	book   *Book
	call   *wire.Request
	from   caller
	behind string // the model of its agent or conversation, if that is known
	route  billedRoute

	lease  *quota.Lease
	sentAt time.Time
	taken  int64 // call.Taken before it was sent
}

// Open finds the quota that req draws on.
func (b *Book) Open(req *http.Request, call *wire.Request) Bill {
	from := callerOf(req, call)
	behind := b.modelBehind(from, call)
	account := cmp.Or(b.Organizations[from.key], b.Organizations[EveryKey], from.cloud, from.key)
	key := quota.Key{Host: from.host, Account: account, Model: cmp.Or(b.resolve(behind), b.Model(call))}
	return Bill{Key: key, book: b, call: call, from: from, behind: behind, route: billedRoute{from.host, req.Method, key.Model}}
}

// KeyFor names the quota that the call would draw on if it named model.
func (b Bill) KeyFor(model string) quota.Key {
	return quota.Key{Host: b.Key.Host, Account: b.Key.Account, Model: b.book.resolve(wire.CleanName(model))}
}

// MayCost reports whether the attempt may cost tokens, so that monthly limits apply to it.
func (b Bill) MayCost() bool {
	return b.call.Tokens || b.call.Transcribes || b.book.priced.Get(b.route)
}

// Start notes that the attempt is about to be sent under lease.
func (b *Bill) Start(lease *quota.Lease) {
	b.lease, b.sentAt, b.taken = lease, time.Now(), b.call.Taken()
}

// A Failure is what is known of an attempt that was not served.
type Failure struct {
	Response *http.Response // nil if there was none
	Body     *wire.Failure
	NoWork   bool // the server surely did none
	InOutage bool
}

// Failed settles the lease. The attempt costs its estimate if the server had all of it, and no word came back.
func (b Bill) Failed(ctx context.Context, f Failure) {
	b.lease.Settle(b.costOf(ctx, f), estimate.Usage{})
}

// A key is checked long before this, so one that has met silence for so long is valid.
const keyCheckedWithin = 15 * time.Second

func (b Bill) costOf(ctx context.Context, f Failure) int64 {
	const cloudflareTimeout = 524
	silent, timedOut := f.Response == nil || f.Body != nil && f.Body.Err != nil, false
	if f.Response != nil {
		switch f.Response.StatusCode {
		case http.StatusOK:
			b.book.keys.Set(b.from, keyAccepted)
		case http.StatusUnauthorized:
			b.book.keys.Set(b.from, keyRejected)
		case http.StatusRequestTimeout, http.StatusGatewayTimeout, cloudflareTimeout:
			timedOut = true
		}
	}
	key, hungUp := b.book.keys.Get(b.from), silent && ctx.Err() != nil
	switch {
	case !silent && !timedOut, f.NoWork, b.call.Taken() == b.taken && (timedOut || f.Response == nil), key == keyRejected,
		// Anyone can make up a key, and hang up before its 401.
		hungUp && key != keyAccepted && time.Since(b.sentAt) < keyCheckedWithin,
		// A server that fails everything is doing no work, and an outage must not spend the month.
		!hungUp && f.InOutage:
		return 0
	}
	e := b.lease.Estimate()
	if b.call.Hidden { // Nor must a guess at what the body does not show.
		return max(0, e.Cost-max(0, e.Prompt-b.call.Text))
	}
	return e.Cost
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

// settle charges a served attempt by the best word that there is: the price in
// its headers unless that is negative, then its usage, then what was seen of it.
func (b Bill) settle(price int64, result wire.Result) {
	expected, tokens, usage := b.lease.Estimate(), price, estimate.Usage{}
	switch {
	case result.Reported:
		cost := result.Cost(b.call.Route)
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
	if tokens > 0 && !b.MayCost() {
		b.book.priced.Set(b.route, true)
	}
	b.lease.Settle(tokens, usage)
}
