package mistralrate

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/mistralrate/mistralrate/internal/quota"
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
		ob.countBreak(ctx, call, o)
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

// countBreak counts the call as failed if its answer fails on the way to the caller.
func (ob observer) countBreak(ctx context.Context, call *wire.Request, o outcome) {
	head := &http.Response{StatusCode: o.resp.StatusCode, Header: o.resp.Header.Clone()} // The caller may change its own.
	wire.Watch(ctx, call, o.resp).OnEnd(func(end wire.Result) {
		if end.Ending == wire.Failed {
			o.Text = describeBreak(end.Err)
			ob.countFailure(ctx, outcome{resp: head, err: end.Err, report: o.report})
		}
	})
}

func (ob observer) countFailure(ctx context.Context, o outcome) {
	_, refused := errors.AsType[*RefusedError](o.err)
	if refused || o.progress.attempts == 0 {
		return
	}
	kind := errorType(ctx, o.failure, o.err)
	description := kind // The error's own text is never logged, since it may hold a key or a prompt.
	if o.Text != "" && ctx.Err() == nil {
		description = o.Text
	}
	if o.lease != nil {
		o.lease.Count(func(totals *quota.Totals) { totals.AddFailure(description) })
	}
	ob.telemetry.Failed(ctx, o.model, kind, description, o.progress.attempts, o.resp)
}
