package mistralrate

import (
	"context"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// An exchanger hands an attempt to a plain [http.RoundTripper], and judges what comes back.
type exchanger struct {
	next       http.RoundTripper
	classifier classifier
}

// exchange sends one attempt, whose prompt is expected to have the given size.
func (e exchanger) exchange(req *http.Request, call *wire.Request, p progress, size ledger.Estimate) outcome {
	var conn connection
	ctx := conn.watch(contextWithProgress(req.Context(), p))
	out, judged := unpack(e.next.RoundTrip(req.WithContext(ctx))) //nolint:bodyclose // The caller closes the body.
	if out.progress.began.IsZero() {                              // No layer of ours has counted the attempt.
		out.progress = p
		out.progress.attempts++
	}
	if judged && !e.classifier.hasRules() {
		return out
	}

	earlierCause := out.cause
	out.verdict = e.classifier.judge(exchanged{
		req:            req,
		call:           call,
		size:           size,
		resp:           out.resp,
		err:            out.err,
		neverConnected: conn.neverMade(),
	})
	if out.cause != earlierCause {
		out.outlook = quota.Outlook{}
		out.weighed = false
	}
	return out
}

// A connection notes whether net/http found one for an attempt.
type connection struct {
	trace  httptrace.ClientTrace
	sought atomic.Bool
	made   atomic.Bool
}

func (c *connection) watch(ctx context.Context) context.Context {
	c.trace.GetConn = func(string) { c.sought.Store(true) }
	c.trace.GotConn = func(httptrace.GotConnInfo) { c.made.Store(true) }
	return httptrace.WithClientTrace(ctx, &c.trace)
}

// neverMade reports whether the attempt ended in a lookup, a dial or a TLS handshake.
func (c *connection) neverMade() bool { return c.sought.Load() && !c.made.Load() }
