package mistralrate

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/telemetry"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// conclude tells of a call that is over: in its answer's headers and, if it has failed, in the log and in Stats.
func (ob observer) conclude(ctx context.Context, call *wire.Request, o outcome) {
	if o.resp != nil {
		o.describeInHeaders()
	}
	if o.failed() {
		ob.countFailure(ctx, o)
	} else if o.resp != nil && o.Outcome.Accepted() {
		ob.countLateFailure(ctx, call, o)
	}
}

// describeInHeaders adds a header for each thing that has happened to the call.
func (o outcome) describeInHeaders() {
	if waited := o.progress.waited; waited >= time.Millisecond {
		o.setHeader("Mistralrate-Waited", strconv.FormatFloat(waited.Seconds(), 'f', 3, 64))
	}
	if o.progress.attempts > 1 {
		o.setHeader("Mistralrate-Attempts", strconv.Itoa(o.progress.attempts))
	}
	if o.movedTo != "" {
		o.setHeader("Mistralrate-Model", wire.CleanName(o.movedTo))
	}
}

// countFailure counts a call whose last attempt has failed, unless it was never sent.
func (ob observer) countFailure(ctx context.Context, o outcome) {
	_, refused := errors.AsType[*RefusedError](o.err)
	if refused || o.progress.attempts == 0 {
		return
	}
	description := o.Text
	if ctx.Err() != nil {
		description = "" // The call has ended with its context, whatever the last attempt met.
	}
	sent := telemetry.NewSentCall(o.model, o.progress.attempts, o.resp)
	ob.recordFailure(ctx, o.lease, sent, errorType(ctx, o.failure, o.err), description)
}

// countLateFailure counts a call whose answer has begun well, if that fails on its way to the caller.
func (ob observer) countLateFailure(ctx context.Context, call *wire.Request, o outcome) {
	sent := telemetry.NewSentCall(o.model, o.progress.attempts, o.resp)
	lease := o.lease
	wire.Watch(ctx, call, o.resp).OnEnd(func(result wire.Result) {
		if result.Ending == wire.Failed {
			ob.recordFailure(ctx, lease, sent, errorType(ctx, nil, result.Err), describeLateFailure(result.Err))
		}
	})
}

// describeLateFailure words the error of an answer that had begun well. It is empty if the error's type says enough.
func describeLateFailure(err error) string {
	switch {
	case errors.Is(err, wire.ErrInAnswer):
		return "an error in the answer"
	case errors.Is(err, wire.ErrUnfinished):
		return "an unfinished answer"
	case errors.Is(err, ErrStalled):
		return "a stall"
	case errors.Is(err, context.DeadlineExceeded):
		return ""
	}
	return "a broken answer"
}

// recordFailure tells Stats, the metrics and the log of a failed call. The lease is nil if no throttle sent it.
// The description must be in our own words, since an error's text may hold a key or a prompt.
func (ob observer) recordFailure(ctx context.Context, lease *quota.Lease, sent telemetry.SentCall, errorType, description string) {
	description = cmp.Or(description, errorType)
	if lease != nil {
		lease.Count(func(totals *quota.Totals) { totals.AddFailure(description) })
	}
	ob.telemetry.Failed(ctx, sent, errorType, description)
}
