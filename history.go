package mistralrate

import (
	"context"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// A history is what the layers tell each other of one call. It travels in the context.
type history struct {
	began   time.Time
	timeout time.Time // when the caller has said that it will hang up; zero if it has not
	resends int
	stalled atomic.Bool // an attempt has been abandoned for its silence

	// Of the present attempt.
	spent               bool // it has been sent, so the next is a resend
	choice              choice
	joined, sentAt      time.Time
	trace               httptrace.ClientTrace
	dialling, connected atomic.Bool // net/http has looked for a connection, and has found one

	// The throttle's word on the failures so far.
	outlook  quota.Outlook
	failedOn map[quota.Key]lastFailure // of the call's model and its fallbacks, at most
	limited  int                       // by a quota's 429
	unlucky  int                       // while others were served
	refused  ledger.Shortfall
	company  bool     // other calls have been made meanwhile
	excused  bool     // the last is not its input's fault, since others fail likewise
	unfit    []string // fallback models that have rejected the call
}

// A lastFailure is when a quota last failed a call, and how many attempts it had admitted by then.
type lastFailure struct {
	at   time.Time
	sent int64
}

type historyKey struct{}

// newHistory returns a copy of req that begins a call.
func newHistory(req *http.Request) (*http.Request, *history) {
	now := time.Now()
	h := &history{began: now, joined: now, sentAt: now}
	// The SDKs that Stainless generates, OpenAI's among them, state their timeout in seconds.
	if text := first(req.Header["X-Stainless-Timeout"]); text != "" {
		if timeout := parseWait(text, now); timeout > 0 {
			h.timeout = now.Add(timeout)
		}
	}
	h.trace.GetConn = func(string) { h.dialling.Store(true) }
	h.trace.GotConn = func(httptrace.GotConnInfo) { h.connected.Store(true) }
	return req.WithContext(httptrace.WithClientTrace(context.WithValue(req.Context(), historyKey{}, h), &h.trace)), h
}

// withHistory begins a call unless a layer above has.
func withHistory(req *http.Request) (*http.Request, *history) {
	if h, ok := req.Context().Value(historyKey{}).(*history); ok {
		return req, h
	}
	return newHistory(req)
}

func historyOf(ctx context.Context) *history {
	if h, ok := ctx.Value(historyKey{}).(*history); ok {
		return h
	}
	return &history{}
}

// beginAttempt starts on a resend, if the present attempt is spent.
func (h *history) beginAttempt() {
	if !h.spent {
		return
	}
	h.resends++
	h.spent, h.joined, h.sentAt = false, time.Now(), time.Now()
	h.dialling.Store(false)
	h.connected.Store(false)
}

// dropAttempt goes back to the last attempt that was sent, if the present one was not.
func (h *history) dropAttempt() {
	if !h.spent {
		h.resends, h.spent = h.resends-1, true
	}
}

// neverConnected reports whether the attempt ended before it had a connection:
// in a lookup, a dial or a TLS handshake. Only net/http's transports tell.
func (h *history) neverConnected() bool { return h.dialling.Load() && !h.connected.Load() }

// call describes the present attempt to key's quota.
func (h *history) call(key quota.Key) quota.Call {
	_, resend := h.failedOn[key]
	suspect := resend && h.suspect()
	return quota.Call{
		Began: h.began, Joined: h.joined, Timeout: h.timeout, Resend: resend, Failures: h.resends, Suspect: suspect, Refused: h.refused,
		Movable: h.choice.movable, LookAgain: h.choice.lookAgain,
		// After two of its quota's 429s a call goes to the back, or it would take every risk until it was lost.
		KeepsTurn: resend && !suspect && h.limited < 2,
	}
}

func (h *history) noteFailure(key quota.Key, v verdict, o quota.Outlook) {
	last, again := h.failedOn[key]
	h.company = h.company || o.Others || again && o.Sent > last.sent+1
	nobodyServed := again && o.Failing >= time.Since(last.at)
	// A first failure counts once, however many models the call may move to.
	if !o.Paused && (len(h.failedOn) == 0 || again && !nobodyServed) {
		h.unlucky++
	}
	h.outlook, h.excused = o, o.Paused || o.BadLuck > 0 || h.company && nobodyServed
	if h.failedOn == nil {
		h.failedOn = map[quota.Key]lastFailure{}
	}
	h.failedOn[key] = lastFailure{time.Now(), o.Sent}
	if v.Outcome != ledger.Limited {
		return
	}
	if h.limited++; v.Spent >= 0 {
		r := v.Readings[v.Spent]
		h.refused = ledger.Shortfall{Resource: r.Resource, Left: min(r.Remaining, wire.MaxCount)}
	}
}

// An input is blamed after so many failures while others were served, and as many again for each
// that a served call has lately had: calls lost to bad luck against workers held by bad inputs.
const suspectAfter = 4

// suspect reports whether the call's failures are too many for bad luck, and so tell nothing of the server.
func (h *history) suspect() bool {
	return h.company && float64(h.unlucky) >= suspectAfter*(1+h.outlook.BadLuck)
}
