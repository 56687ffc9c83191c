package mistralrate

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/mistralrate/mistralrate/internal/billing"
	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// throttle is the layer that admits attempts against their quotas, and teaches the quotas from their answers.
type throttle struct {
	observer
	next     exchanger
	registry *quota.Registry
	book     *billing.Book
	limits   *liveLimits

	maxWait       time.Duration // zero for none
	maxRetryAfter time.Duration
	hasStore      bool
}

// send queues one attempt and sends it.
func (t *throttle) send(req *http.Request, call *wire.Request, p progress) outcome {
	bill := t.book.Open(req, call)
	lease, wait, err := t.admit(req, call, p, bill, bill.Key)
	p.waited += wait.Took
	if err != nil {
		return outcome{err: err, report: report{progress: p}}
	}
	return t.sendAdmitted(lease, req, call, p, bill)
}

// admit waits for room on one of the quotas that keys name. On error it closes the request's body.
func (t *throttle) admit(req *http.Request, call *wire.Request, p progress, bill billing.Bill, keys ...quota.Key) (*quota.Lease, quota.Wait, error) {
	ctx := req.Context()
	choices := make([]quota.Choice, len(keys))
	for i, key := range keys {
		choices[i] = quota.Choice{Key: key, History: p.histories[key]}
	}
	queued := t.describe(ctx, call, p, bill)
	lease, wait, err := t.registry.Acquire(ctx, queued, choices)
	model := keys[wait.Choice].Model
	if err != nil {
		wire.CloseBody(req)
		if refusal, ok := errors.AsType[*quota.RefusalError](err); ok {
			err = refusedError(model, refusal)
		}
		t.recordWait(ctx, model, wait, err, queued)
		return nil, wait, err
	}

	announced := false
	defer func() {
		if !announced { // The alert hook or the logger has panicked.
			wire.CloseBody(req)
			lease.Release()
		}
	}()
	t.recordWait(ctx, model, wait, nil, queued)
	lease.Announce()
	announced = true
	return lease, wait, nil
}

// describe tells the queue what it needs to know of an attempt.
func (t *throttle) describe(ctx context.Context, call *wire.Request, p progress, bill billing.Bill) quota.Call {
	c := quota.Call{
		Route:   call.Name,
		Size:    estimate.SizeOf(call),
		Billed:  bill.MayCost(),
		Lane:    laneOf(ctx),
		Tenant:  tenantOf(ctx),
		Resend:  p.attempts > 0,
		Began:   p.began,
		Joined:  time.Now(),
		Timeout: p.timeout,
		MaxWait: t.maxWait,
	}
	if d, ok := maxWaitOf(ctx); ok {
		c.MaxWait = d
	}
	if within := p.detour.within; within > 0 {
		c.Optional = true
		if c.MaxWait == 0 || within < c.MaxWait {
			c.MaxWait = within
		}
	}
	return c
}

// recordWait tells of an attempt's time in the queue, which has ended in err.
func (t *throttle) recordWait(ctx context.Context, model string, wait quota.Wait, err error, queued quota.Call) {
	refusal, refused := errors.AsType[*RefusedError](err)
	if refused && queued.Optional { // The call goes on, so nothing has gone wrong.
		refused = false
		err = nil
	}
	t.telemetry.Queued(ctx, model, queued.Lane, wait.Took)
	if wait.Took > 0 {
		t.traceQueue(ctx, wait, err)
	}
	if refused {
		t.telemetry.Refused(ctx, model, string(refusal.Reason), err)
	} else if err != nil && wait.Took > 0 {
		t.telemetry.Left(ctx, model, wait)
	}
}

// sendAdmitted sends an attempt that has its lease, and sees that the lease is settled.
func (t *throttle) sendAdmitted(lease *quota.Lease, req *http.Request, call *wire.Request, p progress, bill billing.Bill) outcome {
	var out outcome
	ctx := req.Context()
	bill.Start(lease)
	returned := false
	defer func() {
		if !returned { // The base, a classifier, the alert hook or the logger has panicked.
			out.discard()
			defer bill.Failed(ctx, billing.Failure{})
			lease.Observe(ledger.Answer{}, quota.Contact{})
		}
	}()

	out = t.next.exchange(req, call, p, lease.Estimate())
	out.RetryAfter = min(out.RetryAfter, t.maxRetryAfter)
	if out.cause == causeNoModel && p.hasFallbacks {
		out.Outcome = ledger.Closed // For a minute, other calls move without asking this model.
	}
	out.progress = p
	out.progress.attempts++
	out.lease = lease
	out.model = bill.Key.Model
	out.outlook = lease.Observe(out.Answer, out.contact())
	out.weighed = true
	if out.Outcome.Accepted() {
		t.settleServed(ctx, call, bill, out)
	} else {
		t.settleFailed(ctx, bill, out)
		history := p.histories[bill.Key]
		history.Learn(out.Answer, out.outlook)
		out.progress = out.progress.withHistory(bill.Key, history)
	}
	returned = true
	return out
}

// settleServed has the lease settled when the answer's body ends.
func (t *throttle) settleServed(ctx context.Context, call *wire.Request, bill billing.Bill, out outcome) {
	bill.Served(ctx, out.resp, out.Cost)
	if t.hasStore {
		wire.Watch(ctx, call, out.resp).OnClose(out.lease.AwaitSync)
	}
}

// settleFailed frees the lease at once, since SDKs leave error bodies unclosed.
func (t *throttle) settleFailed(ctx context.Context, bill billing.Bill, out outcome) {
	bill.Failed(ctx, billing.Failure{
		Response: out.resp,
		Body:     out.failure,
		NoWork:   out.work == noWork,
		InOutage: out.outlook.InOutage,
	})
	if out.failure != nil && out.failure.Status == http.StatusTooManyRequests {
		out.lease.Count(func(totals *quota.Totals) { totals.RateLimited++ })
		t.telemetry.RateLimited(ctx, out.model, out.cause)
	}
	if ctx.Err() == nil {
		out.lease.AwaitSync() // A command may exit on this answer, and the next should know of it.
	}
}
