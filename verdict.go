package mistralrate

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/hashicorp/go-retryablehttp"

	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// Why an attempt failed, where its status does not say. The values appear in spans, metrics and logs.
const (
	causeQuota      = "quota"     // spent for now
	causeCapacity   = "capacity"  // Mistral is busy
	causeTool       = "tool"      // a tool's quota
	causeClosed     = "closed"    // a limit of zero, or a day or month spent
	causeTooLarge   = "too_large" // the call needs more than waiting can bring
	causeDial       = "dial"      // there was no connection
	causeConnection = "connection"
	causeStall      = "stall"
)

// A verdict is what a failed attempt means, to the retry layer and to its quota.
type verdict struct {
	ledger.Answer
	cause    string // empty if the failure is neither the server's nor the network's
	hopeless bool   // a retry would meet the same answer
	work     work
}

// A work says whether the server acted on an attempt that failed.
type work int

const (
	mayHaveWorked work = iota
	likelyNoWork
	noWork
)

func (v *verdict) safeToResend(call *wire.Request) bool {
	return call.Replayable() && (call.Repeatable || v.work == noWork)
}

// judge takes the response of a failed attempt, or else its error.
func judge(ctx context.Context, call *wire.Request, resp *http.Response, err error) verdict {
	if resp == nil {
		return judgeError(ctx, err)
	}
	status, headers := resp.StatusCode, readHeaders(resp.Header, call.Route)
	v := verdict{Answer: ledger.Answer{Readings: headers.readings, Spent: -1, Date: headers.date, Text: "status " + strconv.Itoa(status)}}
	switch {
	case status == http.StatusTooManyRequests:
		v.work, v.RetryAfter = noWork, retryAfter(resp.Header)
		v.judge429(call, wire.ReadFailure(ctx, resp).Complaint())
	case status == http.StatusInternalServerError,
		status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout,
		status >= 520 && status <= 529: // Cloudflare's
		v.cause, v.Outcome, v.RetryAfter = strconv.Itoa(status), ledger.Failed, retryAfter(resp.Header)
		v.BlamesInput = status == http.StatusInternalServerError // as has every 500 on record
	}
	if status == http.StatusServiceUnavailable {
		if v.work = likelyNoWork; resp.Header.Get("X-Envoy-Overloaded") != "" {
			v.work = noWork
		}
	}
	return v
}

func judgeError(ctx context.Context, err error) verdict {
	_, refused := errors.AsType[*RefusedError](err)
	if err == nil || refused || ctx.Err() != nil {
		return verdict{}
	}
	// It knows a bad certificate, scheme or header, in the form in which a client reports them.
	if passing, _ := retryablehttp.DefaultRetryPolicy(ctx, nil, &url.Error{Err: err}); !passing {
		return verdict{}
	}
	if neverLeft(ctx, err) {
		return verdict{Answer: ledger.Answer{Outcome: ledger.Failed, Text: "no connection"}, cause: causeDial, work: noWork}
	}
	if errors.Is(err, ErrStalled) {
		return verdict{Answer: ledger.Answer{Outcome: ledger.Failed, Text: "a stall"}, cause: causeStall}
	}
	return verdict{Answer: ledger.Answer{Outcome: ledger.Failed, Text: "a broken connection"}, cause: causeConnection}
}

// neverLeft reports whether the attempt that ended with err surely did not reach the server.
func neverLeft(ctx context.Context, err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && (op.Op == "dial" || op.Op == "proxyconnect") || historyOf(ctx).neverConnected()
}

// judge429 leaves in the answer as much as is the quota's business.
func (v *verdict) judge429(call *wire.Request, complaint wire.Complaint) {
	var r ledger.Reading
	spent := likeliestSpent(v.Readings)
	if spent >= 0 {
		r = v.Readings[spent]
	}
	empty, long := spent >= 0 && r.Remaining == 0, r.Long()
	switch {
	case complaint == wire.Capacity:
		v.cause, v.Outcome, v.Readings = causeCapacity, ledger.Busy, nil
		v.Text += " for capacity"
	case empty && r.Tool || complaint == wire.ToolLimit:
		v.cause, v.hopeless, v.RetryAfter = causeTool, empty && r.Tool && (long || r.Limit == 0), 0
		v.Readings = slices.DeleteFunc(v.Readings, func(r ledger.Reading) bool { return !r.Tool })
	case empty && (long || r.Limit == 0):
		v.cause, v.Outcome, v.Spent, v.hopeless = causeClosed, ledger.Closed, spent, true
	case !empty && (spent < 0 || complaint == wire.RequestRate || r.Resource == ledger.Requests || r.Tool):
		v.cause, v.Outcome = causeQuota, ledger.Limited // a limit that has no header
	case neverFits(call, r):
		v.cause, v.hopeless, v.RetryAfter = causeTooLarge, true, 0
	default:
		v.cause, v.Outcome, v.Spent = causeQuota, ledger.Limited, spent
	}
	if v.Spent >= 0 {
		v.Text += " for a limit of " + strconv.FormatInt(r.Limit, 10) + " " + wire.CleanName(r.Resource) + " per " + ledger.WindowName(r.Window)
	}
}

// neverFits takes the reading that has refused call, with some of its limit left.
func neverFits(call *wire.Request, r ledger.Reading) bool {
	return r.Long() || r.Remaining == r.Limit || r.Resource == ledger.Tokens && estimate.SizeOf(call).Least() > r.Limit
}

// likeliestSpent picks the reading that a 429 is likeliest to be for, or -1 if there
// is none. Mistral sends only that one, but gateways and older formats send all.
func likeliestSpent(readings []ledger.Reading) int {
	if len(readings) == 0 {
		return -1
	}
	rank := func(r ledger.Reading) []int64 {
		switch {
		case r.Remaining == 0: // the longest wait rules
			return []int64{0, min(r.Limit, 1), -int64(r.Window)}
		case r.Resource == ledger.Requests || r.Tool: // one is all that a call needs
			return []int64{2}
		}
		return []int64{1, r.Remaining}
	}
	return slices.Index(readings, slices.MinFunc(readings, func(a, b ledger.Reading) int { return slices.Compare(rank(a), rank(b)) }))
}
