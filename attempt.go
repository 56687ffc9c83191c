package mistralrate

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"net/http/httptrace"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// This file holds what the layers tell each other of a call. Its progress goes
// down in the context, and a report comes back up with the response or the error.
// Neither is ever changed, so any layer between may copy a request or make its own.

// progress describes a call as it stands before an attempt.
type progress struct {
	route      string // a call to another route, under the same context, is not this call
	began      time.Time
	timeout    time.Time // when the caller has said that it will hang up; zero if it has not
	maxRetries int
	retrying   bool // a retry layer will decide when the call is over

	attempts int           // sent so far
	waited   time.Duration // in queues and backoffs
	quotas   map[quota.Key]standing
}

// A standing is what a call has met on one quota.
type standing struct {
	quota.History
	unfit bool // it is a fallback that will not serve this call
}

func (c *config) newProgress(req *http.Request, call *wire.Request) progress {
	p := progress{route: call.Name, began: time.Now(), maxRetries: c.maxRetries}
	// The SDKs that Stainless generates, OpenAI's among them, state their timeout in seconds.
	for _, name := range [...]string{"X-Stainless-Read-Timeout", "X-Stainless-Timeout"} {
		if text := first(req.Header[name]); text != "" {
			if timeout := parseWait(text, p.began); timeout > 0 {
				p.timeout = p.began.Add(timeout)
			}
		}
	}
	return p
}

func (p progress) with(key quota.Key, s standing) progress {
	quotas := map[quota.Key]standing{}
	maps.Copy(quotas, p.quotas)
	quotas[key], p.quotas = s, quotas
	return p
}

func (p progress) choice(key quota.Key) quota.Choice {
	return quota.Choice{Key: key, History: p.quotas[key].History}
}

type progressKey struct{}

// progressOf returns what a layer above has said of call, if one has.
func progressOf(ctx context.Context, call *wire.Request) (progress, bool) {
	if p, ok := ctx.Value(progressKey{}).(progress); ok && p.route == call.Name {
		return p, true
	}
	return progress{}, false
}

// An outcome is how an attempt ended.
type outcome struct {
	resp *http.Response
	err  error
	report
}

// A report is what the layers below made of an attempt.
type report struct {
	verdict
	progress progress // with this attempt
	final    bool     // a retry layer below has retried it and given up

	// These are of the response that it came with.
	status  int
	request *http.Request

	// A throttle's word. The lease is nil if none has sent the attempt.
	lease   *quota.Lease
	outlook quota.Outlook
	model   string // of the quota
	movedTo string // the fallback that it was sent to, if any
}

// exchange sends one attempt, and judges it unless a throttle below has.
func (c *config) exchange(next http.RoundTripper, req *http.Request, call *wire.Request, p progress) outcome {
	var conn connection
	ctx := context.WithValue(req.Context(), progressKey{}, p)
	out := receive(next.RoundTrip(req.WithContext(conn.watch(ctx)))) //nolint:bodyclose // The caller closes the body.
	if out.progress.began.IsZero() {
		p.attempts++
		out.progress, out.model = p, c.names.Model(call)
	}
	// A layer between may have changed the status, or have put a timeout on this attempt alone.
	changed := out.resp != nil && out.resp.StatusCode != out.status || out.failed() && out.cause == ""
	if out.lease == nil || changed || c.classifier != nil {
		cause := out.cause
		if out.verdict = c.judge(req, call, out.resp, out.err, conn.neverMade()); out.cause != cause {
			out.outlook = quota.Outlook{}
		}
	}
	return out
}

// A connection notes whether net/http found one for an attempt.
type connection struct {
	trace        httptrace.ClientTrace
	sought, made atomic.Bool
}

func (c *connection) watch(ctx context.Context) context.Context {
	c.trace.GetConn = func(string) { c.sought.Store(true) }
	c.trace.GotConn = func(httptrace.GotConnInfo) { c.made.Store(true) }
	return httptrace.WithClientTrace(ctx, &c.trace)
}

// neverMade reports whether the attempt ended in a lookup, a dial or a TLS handshake.
func (c *connection) neverMade() bool { return c.sought.Load() && !c.made.Load() }

// A reportedError carries a report up to the layer that sent the attempt.
type reportedError struct {
	error
	report report
}

func (e *reportedError) Unwrap() error { return e.error }

type reportKey struct{}

// reported returns o's response or error with its report, for a layer above to receive.
// A layer between may replace the response's request or its body, so the report travels in both.
func (o outcome) reported(req *http.Request) (*http.Response, error) {
	if o.resp == nil {
		if o.err == nil {
			return nil, nil //nolint:nilnil // It is what a broken base returned, and http.Client says so.
		}
		return nil, &reportedError{o.err, o.report}
	}
	r := &o.report
	r.status, r.request = o.resp.StatusCode, req.WithContext(context.WithValue(req.Context(), reportKey{}, r))
	if o.resp.Request = r.request; o.failure != nil {
		o.failure.Note = r
	}
	return o.resp, nil
}

// reportOn ignores a report that resp has inherited, by being sent under the context of an earlier response.
func reportOn(resp *http.Response) (report, bool) {
	if resp.Request != nil {
		if r, ok := resp.Request.Context().Value(reportKey{}).(*report); ok && r.request == resp.Request {
			return *r, true
		}
	}
	if body, ok := resp.Body.(*wire.Body); ok && body.Failure() != nil {
		if r, ok := body.Failure().Note.(*report); ok {
			return *r, true
		}
	}
	return report{}, false
}

// receive undoes [outcome.reported].
func receive(resp *http.Response, err error) outcome {
	if e, ok := errors.AsType[*reportedError](err); ok {
		if err == error(e) { //nolint:errorlint // If a layer between has wrapped it, its words are kept.
			err = e.error
		}
		return outcome{err: err, report: e.report}
	}
	if err != nil || resp == nil {
		return outcome{err: err}
	}
	r, _ := reportOn(resp)
	if resp.Request = nil; r.failure != nil {
		r.failure.Note = nil
	}
	return outcome{resp: resp, report: r}
}

func (o outcome) failed() bool { return o.err != nil || o.failure != nil }

// keep frees the connection of a failure that may yet be returned to the caller.
func (o outcome) keep() {
	if o.failure != nil {
		o.failure.Release()
	}
}

func (o outcome) discard() {
	if o.resp != nil && o.resp.Body != nil {
		_ = o.resp.Body.Close()
	}
}

func (o outcome) setHeader(name, value string) {
	if o.resp.Header == nil {
		o.resp.Header = http.Header{}
	}
	o.resp.Header.Set(name, value)
}

// conclude tells of a call that is over: in its answer's headers and, if it has failed, in the log and in Stats.
func (c *config) conclude(ctx context.Context, call *wire.Request, o outcome) {
	p := o.progress
	if o.resp != nil && p.waited >= time.Millisecond {
		o.setHeader("Mistralrate-Waited", strconv.FormatFloat(p.waited.Seconds(), 'f', 3, 64))
	}
	if o.resp != nil && p.attempts > 1 {
		o.setHeader("Mistralrate-Attempts", strconv.Itoa(p.attempts))
	}
	if o.resp != nil && o.movedTo != "" {
		o.setHeader("Mistralrate-Model", wire.CleanName(o.movedTo))
	}
	if o.failed() {
		c.countFailure(ctx, o)
	} else if o.resp != nil && o.Outcome.Accepted() {
		c.countBreak(ctx, call, o)
	}
}

// countBreak counts the call as failed if its stream breaks on the way to the caller.
func (c *config) countBreak(ctx context.Context, call *wire.Request, o outcome) {
	head := &http.Response{StatusCode: o.resp.StatusCode, Header: o.resp.Header.Clone()} // The caller may change its own.
	wire.Watch(ctx, call, o.resp).OnEnd(func(end wire.Result) {
		if end.Ending == wire.Failed {
			o.Text = describeBreak(end.Err)
			c.countFailure(ctx, outcome{head, end.Err, o.report})
		}
	})
}

func (c *config) countFailure(ctx context.Context, o outcome) {
	if _, refused := errors.AsType[*RefusedError](o.err); refused || o.progress.attempts == 0 {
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
	c.telemetry.Failed(ctx, o.model, kind, description, o.progress.attempts, o.resp)
}
