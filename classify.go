package mistralrate

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/hashicorp/go-retryablehttp"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// A Class is what the function given to [WithClassifier] makes of an answer.
type Class int

// The classes. Any other value is taken for ClassDefault.
const (
	// ClassDefault leaves the decision to the transport.
	ClassDefault Class = iota
	// ClassRejected blames the request. Its answer is returned at once, and holds no other call.
	ClassRejected
	// ClassBusy says that the server did no work, and that the call should be sent again.
	ClassBusy
)

// WithClassifier gives classify the last word on each answer with a status of
// 400 or above. It gets up to 64 KiB of the body, decompressed, and a response
// with no body of its own; the caller still gets all of it. Calls run it, so it
// should be quick and safe for concurrent use.
func WithClassifier(classify func(resp *http.Response, body []byte) Class) Option {
	return Option{"WithClassifier", func(c *config) error {
		c.classifier = classify
		return check(classify != nil, "the function is nil")
	}}
}

// Why an attempt failed, where its status does not say. The values appear in spans, metrics and logs.
const (
	causeQuota      = "quota"     // spent for now
	causeCapacity   = "capacity"  // the host is busy
	causeTool       = "tool"      // a tool's quota
	causeClosed     = "closed"    // a limit of zero, or a day or month spent
	causeTooLarge   = "too_large" // the call needs more than waiting can bring
	causeMoney      = "money"     // a balance or a spending limit
	causeRejected   = "rejected"  // the classifier blames the request
	causeDial       = "dial"      // there was no connection
	causeConnection = "connection"
	causeStall      = "stall"
)

// A verdict is what an attempt's end means. It is reached once, and every layer goes by it.
type verdict struct {
	ledger.Answer               // for its quota
	failure       *wire.Failure // the body, if the answer is a failure
	cause         string        // empty if the failure is neither the server's nor the network's
	hopeless      bool          // a retry would meet the same answer
	work          work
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

// judge takes the response of an attempt, or else its error. It waits for the answer's first content.
func (c *config) judge(req *http.Request, call *wire.Request, resp *http.Response, err error, neverConnected bool) verdict {
	ctx := req.Context()
	if resp == nil {
		return judgeError(ctx, err, neverConnected)
	}
	headers, failure := readHeaders(resp.Header, call.Route), wire.ReadAhead(ctx, call, resp)
	var v verdict
	switch {
	case failure == nil && resp.StatusCode >= http.StatusMultipleChoices:
	case failure == nil && call.Operation != "" && headers.tokens < 0 && (call.Stream || wire.IsStream(resp)):
		v.Outcome, v.Cost = ledger.Streaming, headers.tokens
	case failure == nil:
		v.Outcome, v.Cost = ledger.Served, headers.tokens
	case failure.Err != nil:
		v = judgeError(ctx, failure.Err, false)
	}
	if v.Readings, v.Spent, v.Date, v.failure = headers.readings, -1, headers.date, failure; failure != nil && failure.Err == nil {
		v.judgeStatus(call, resp, c.classOf(req, resp, failure))
	}
	return v
}

func (c *config) classOf(req *http.Request, resp *http.Response, failure *wire.Failure) Class {
	if c.classifier == nil || resp.StatusCode < http.StatusBadRequest {
		return ClassDefault
	}
	shown := *resp
	shown.Request, shown.Body = req, http.NoBody
	return c.classifier(&shown, failure.Head())
}

func (v *verdict) judgeStatus(call *wire.Request, resp *http.Response, class Class) {
	status := v.failure.Status
	v.Text, v.RetryAfter = "status "+strconv.Itoa(status), retryAfter(resp.Header)
	v.hopeless = class != ClassBusy && resp.Header.Get(shouldRetryHeader) == "false"
	if status < http.StatusInternalServerError && status != http.StatusRequestTimeout {
		v.work = noWork
	}
	switch {
	case class == ClassRejected:
		v.cause, v.hopeless, v.Readings, v.RetryAfter = causeRejected, true, nil, 0
	case class == ClassBusy:
		v.cause, v.Outcome, v.Readings, v.work = causeCapacity, ledger.Busy, nil, noWork
	case status == http.StatusTooManyRequests:
		v.judge429(call)
	case status == http.StatusInternalServerError:
		v.cause, v.Outcome, v.Suspicion = strconv.Itoa(status), ledger.Failed, breaker.InputLikely
	case status == http.StatusServiceUnavailable:
		if v.cause, v.Outcome, v.work = strconv.Itoa(status), ledger.Failed, likelyNoWork; resp.Header.Get("X-Envoy-Overloaded") != "" {
			v.work = noWork
		}
	case status == http.StatusRequestTimeout, status == http.StatusBadGateway, status == http.StatusGatewayTimeout,
		status >= 520 && status <= 529: // These are Cloudflare's.
		v.cause, v.Outcome = strconv.Itoa(status), ledger.Failed
	default:
		v.RetryAfter = 0
	}
}

func judgeError(ctx context.Context, err error, neverConnected bool) (v verdict) {
	op, _ := errors.AsType[*net.OpError](err)
	_, refused := errors.AsType[*RefusedError](err)
	unsent := neverConnected || op != nil && (op.Op == "dial" || op.Op == "proxyconnect")
	if unsent || refused {
		v.work = noWork
	}
	if err == nil || refused || ctx.Err() != nil {
		return v
	}
	// It knows a bad certificate, scheme or header, in the form in which a client reports them.
	if passing, _ := retryablehttp.DefaultRetryPolicy(ctx, nil, &url.Error{Err: err}); !passing {
		return v
	}
	switch v.Outcome = ledger.Failed; {
	case unsent:
		v.cause, v.Text, v.Suspicion = causeDial, "no connection", breaker.InputRuledOut
	case errors.Is(err, ErrStalled):
		v.cause, v.Text = causeStall, "a stall"
	case streamRefused(err):
		v.cause, v.Text, v.work = causeConnection, "a refused stream", noWork
	default:
		v.cause, v.Text = causeConnection, "a broken connection"
	}
	return v
}

// streamRefused reports whether an HTTP/2 server has promised that it did nothing. net/http says so only in words.
func streamRefused(err error) bool {
	text := err.Error()
	return strings.Contains(text, "; REFUSED_STREAM") || strings.Contains(text, "graceful shutdown GOAWAY")
}

// judge429 leaves in the answer as much as is the quota's business.
func (v *verdict) judge429(call *wire.Request) {
	var r ledger.Reading
	spent, complaint := likeliestSpent(v.Readings), v.failure.Complaint()
	if spent >= 0 {
		r = v.Readings[spent]
	}
	empty, gone := spent >= 0 && r.Remaining == 0, r.Long() || r.Limit == 0
	switch v.Suspicion = breaker.InputRuledOut; {
	case complaint == wire.Money:
		v.cause, v.hopeless, v.Readings, v.RetryAfter = causeMoney, true, nil, 0
	case complaint == wire.Capacity:
		v.cause, v.Outcome, v.Readings = causeCapacity, ledger.Busy, nil
		v.Text += " for capacity"
	case empty && r.Tool || complaint == wire.ToolLimit:
		v.cause, v.hopeless, v.RetryAfter = causeTool, v.hopeless || empty && r.Tool && gone, 0
		v.Readings = slices.DeleteFunc(v.Readings, func(r ledger.Reading) bool { return !r.Tool })
	case empty && gone:
		v.cause, v.Outcome, v.Spent, v.hopeless = causeClosed, ledger.Closed, spent, true
	case !empty && (spent < 0 || complaint == wire.RequestRate || countsCalls(r)):
		v.cause, v.Outcome = causeQuota, ledger.Limited // It is a limit that has no header.
	case neverFits(call, r):
		v.cause, v.hopeless, v.RetryAfter = causeTooLarge, true, 0
	default:
		v.cause, v.Outcome, v.Spent = causeQuota, ledger.Limited, spent
	}
	if v.Spent >= 0 {
		v.Text += " for a limit of " + strconv.FormatInt(r.Limit, 10) + " " + wire.CleanName(r.Resource) + " per " + ledger.WindowName(r.Window)
	}
}

// countsCalls reports whether r is a limit on requests or tool calls. One unit of room is then enough for a call.
func countsCalls(r ledger.Reading) bool { return r.Resource == ledger.Requests || r.Tool }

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
		case countsCalls(r):
			return []int64{2}
		}
		return []int64{1, r.Remaining}
	}
	return slices.Index(readings, slices.MinFunc(readings, func(a, b ledger.Reading) int { return slices.Compare(rank(a), rank(b)) }))
}
