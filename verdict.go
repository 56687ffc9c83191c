package mistralrate

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/hashicorp/go-retryablehttp"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/telemetry"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// Why an attempt failed, where its status does not say. The values appear in spans, metrics and logs.
const (
	causeQuota      = "quota"      // spent for now
	causeCapacity   = "capacity"   // the host is busy
	causeTool       = "tool"       // a tool's quota
	causeClosed     = "closed"     // a limit of zero, or a day or month spent
	causeTooLarge   = "too_large"  // the call needs more than waiting can bring
	causeMoney      = "money"      // a balance or a spending limit
	causeNoModel    = "no_model"   // the plan lacks the model, or it is withdrawn
	causeRejected   = "rejected"   // a classifier blames the request
	causeDial       = "dial"       // there was no connection
	causeConnection = "connection" // the connection broke
	causeBase       = "base"       // the base failed in some other way
	causeStall      = "stall"
)

// noReading is the index of the limit that a failure is for, if it names none.
const noReading = -1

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

func (v verdict) safeToResend(call *wire.Request) bool {
	return call.Replayable() && (call.Repeatable || v.work == noWork)
}

// contact says whether the attempt reached its host. A stall or a timeout of the attempt says neither, since the server may only be slow.
func (o outcome) contact() quota.Contact {
	if o.resp != nil {
		return quota.Contact{Answered: true}
	}
	timedOut := o.cause != causeDial && (o.cause == causeStall || errors.Is(o.err, context.DeadlineExceeded))
	if o.Outcome == ledger.Failed && !timedOut {
		return quota.Contact{Err: o.err}
	}
	return quota.Contact{}
}

// exchanged is an attempt with its response, or else its error.
type exchanged struct {
	req  *http.Request
	call *wire.Request
	size ledger.Estimate

	resp           *http.Response
	err            error
	neverConnected bool
}

// judge waits for the answer's first content, and says what the attempt's end means.
func (c classifier) judge(x exchanged) verdict {
	ctx := x.req.Context()
	if x.resp == nil {
		return c.judgeError(ctx, x.err, x.neverConnected)
	}
	headers := readHeaders(x.resp.Header, x.call.Route)
	failure := wire.Watch(ctx, x.call, x.resp).Failure()

	var v verdict
	if failure == nil {
		v.Outcome = outcomeOfAnswer(x, headers.tokens)
		v.Cost = headers.tokens
	} else if failure.Err != nil {
		v = c.judgeError(ctx, failure.Err, false)
	}
	v.Readings = headers.readings
	v.Date = headers.date
	v.Spent = noReading
	v.failure = failure
	if failure != nil && failure.Err == nil {
		v.judgeStatus(x, c.classOfAnswer(x.req, x.resp, failure))
	}
	return v
}

// outcomeOfAnswer takes an answer that is no failure, and its cost if the headers give one.
func outcomeOfAnswer(x exchanged, cost int64) ledger.Outcome {
	if x.resp.StatusCode >= http.StatusMultipleChoices {
		return ledger.Unrelated
	}
	streams := x.call.Stream || wire.IsStream(x.resp)
	if streams && x.call.Operation != "" && cost < 0 {
		return ledger.Streaming
	}
	return ledger.Served
}

func (v *verdict) judgeStatus(x exchanged, class Class) {
	status := v.failure.Status
	v.Text = "status " + strconv.Itoa(status)
	v.RetryAfter = retryAfter(x.resp.Header)
	v.hopeless = x.resp.Header.Get(shouldRetryHeader) == "false"
	v.work = workBehind(status, x.resp.Header)
	if v.obey(class) {
		return
	}
	switch {
	case status == http.StatusTooManyRequests:
		v.judge429(x)
	case status == http.StatusPaymentRequired && v.RetryAfter > 0:
		v.obey(ClassBusy) // OpenRouter's budget for calls in flight is full. Any other 402 is final.
		v.Kind = breaker.Status429
	case status == http.StatusInternalServerError:
		v.cause = strconv.Itoa(status)
		v.Outcome = ledger.Failed
		v.Kind = breaker.Status500
	case mayPass(status):
		v.cause = strconv.Itoa(status)
		v.Outcome = ledger.Failed
	case v.failure.LacksModel():
		v.giveUp(causeNoModel)
	default:
		v.RetryAfter = 0
	}
}

// obey applies a classifier's word, and reports whether it had one.
func (v *verdict) obey(class Class) bool {
	switch class {
	case ClassRejected:
		v.giveUp(causeRejected)
		v.Outcome = ledger.Unrelated
		v.Readings = nil
		return true
	case ClassBusy:
		v.cause = causeCapacity
		v.Outcome = ledger.Busy
		v.Readings = nil
		v.hopeless = false
		v.work = noWork
		return true
	default:
		return false
	}
}

// giveUp marks a failure that no wait would mend.
func (v *verdict) giveUp(cause string) {
	v.cause = cause
	v.hopeless = true
	v.RetryAfter = 0
}

func workBehind(status int, h http.Header) work {
	switch {
	case status == http.StatusRequestTimeout:
		return mayHaveWorked
	case status < http.StatusInternalServerError:
		return noWork
	case status != http.StatusServiceUnavailable:
		return mayHaveWorked
	case h.Get("X-Envoy-Overloaded") != "":
		return noWork
	}
	return likelyNoWork
}

// mayPass reports whether status comes from a gateway or a server that may soon be well again.
func mayPass(status int) bool {
	const firstOfCloudflare, lastOfCloudflare = 520, 529
	switch status {
	case http.StatusRequestTimeout, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return true
	}
	return firstOfCloudflare <= status && status <= lastOfCloudflare
}

func (c classifier) judgeError(ctx context.Context, err error, neverConnected bool) verdict {
	var v verdict
	_, refused := errors.AsType[*RefusedError](err)
	unsent := neverConnected || isDialError(err)
	if unsent || refused {
		v.work = noWork
	}
	if err == nil || refused || ctx.Err() != nil {
		return v
	}

	cause, text := describeError(err, unsent)
	v.Text = text
	if v.obey(c.classOfError(err)) {
		return v
	}
	// This knows a bad certificate, scheme or header, in the form in which a client reports them.
	passing, _ := retryablehttp.DefaultRetryPolicy(ctx, nil, &url.Error{Err: err})
	if !passing {
		v.Text = ""
		return v
	}
	v.cause = cause
	v.Outcome = ledger.Failed
	if streamRefused(err) {
		v.work = noWork
	}
	return v
}

// describeError names err without its text, which may hold a key or a prompt.
func describeError(err error, unsent bool) (cause, text string) {
	switch {
	case unsent:
		return causeDial, "no connection"
	case errors.Is(err, ErrStalled):
		return causeStall, "a stall"
	case streamRefused(err):
		return causeConnection, "a refused stream"
	case connectionBroke(err):
		return causeConnection, "a broken connection"
	}
	return causeBase, "an error of the base transport (" + telemetry.TypeOf(err) + ")"
}

func isDialError(err error) bool {
	if _, ok := errors.AsType[*net.DNSError](err); ok {
		return true
	}
	op, ok := errors.AsType[*net.OpError](err)
	return ok && (op.Op == "dial" || op.Op == "proxyconnect")
}

func connectionBroke(err error) bool {
	if _, ok := errors.AsType[*net.OpError](err); ok {
		return true
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return true
	}
	// net/http exports none of these errors.
	text := err.Error()
	return strings.HasPrefix(text, "http2: ") || strings.HasPrefix(text, "stream error: ") || strings.HasPrefix(text, "http: server closed")
}

// streamRefused reports whether an HTTP/2 server has promised that it did nothing. net/http says so only in words.
func streamRefused(err error) bool {
	text := err.Error()
	return strings.Contains(text, "; REFUSED_STREAM") || strings.Contains(text, "graceful shutdown GOAWAY")
}
