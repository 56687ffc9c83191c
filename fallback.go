package mistralrate

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/mistralrate/mistralrate/internal/billing"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// WithFallbacks lets a chat or FIM completion for model be answered by the first
// of others that can take it. A call moves when its model is paused for an
// outage or a lack of capacity, is closed or spent, cannot serve it in time, or
// has just failed it with a capacity 429 or a 503. An ordinary queue is no reason.
//
// The body's top-level "model" is replaced, and nothing else. The others' own
// fallbacks are not followed. A move after a failure counts against [WithMaxRetries].
func WithFallbacks(model string, others ...string) Option {
	return Option{"WithFallbacks", func(c *config) error {
		for _, other := range others {
			if other == "" || other == model {
				return fmt.Errorf("%q cannot fall back to %q", model, other)
			}
			if !slices.Contains(c.fallbacks[model], other) {
				c.fallbacks[model] = append(c.fallbacks[model], other)
			}
		}
		return errors.Join(check(model != "", "the model is empty"), check(len(others) > 0, "%q is given no fallback", model))
	}}
}

// fallbacksFor returns the models that could answer call in place of its own.
func (c *config) fallbacksFor(call *wire.Request) []string {
	if len(c.fallbacks) == 0 || !call.Completion || call.ModelAt == (wire.Span{}) || !call.Replayable() {
		return nil
	}
	if others, ok := c.fallbacks[call.Model]; ok {
		return others
	}
	return c.fallbacks[c.names.Model(call)]
}

// sendToAny sends a call to the first of its models that has room. After a
// failure that did no work it moves on at once, and tries each model once at most.
func (t *throttle) sendToAny(req *http.Request, call *wire.Request, p progress, own billing.Bill, others []string) outcome {
	defer wire.CloseBody(req) // Each attempt opens its own.
	ctx, models := req.Context(), append([]string{call.Model}, p.stillFit(own, others)...)
	var (
		best    outcome // the failure to return if no model does better
		hopeful bool    // that failure will be retried
		why     string  // the call's own model will not do
		blamed  bool    // that model has shown the input to be at fault, so a fallback's failure is not retried
	)
	for {
		c := t.describe(ctx, call, p, own)
		if c.HasAnswer = best.lease != nil; blamed || hopeful && p.retrying {
			c.Until = c.Joined.Add(t.minBackoff) // A fallback with no room must not delay the call by more than a backoff.
		}
		lease, wait, err := t.admit(ctx, c, p.choices(own, models))
		if p.waited += wait.Took; err != nil {
			if best.lease == nil || ctx.Err() != nil {
				best.discard()
				best = outcome{err: err}
			}
			best.progress = p
			return best
		}

		why = cmp.Or(why, wait.Trouble)
		sent, out := time.Now(), t.sendAs(models[wait.Choice], why, lease, req, call, p)
		if out.movedTo == "" {
			why, blamed = out.cause, !out.hopeless && !out.worthRetrying()
		} else if out.final = blamed; t.showsUnfit(out, time.Since(sent)) {
			out.progress = out.progress.with(own.KeyFor(out.movedTo), standing{unfit: true})
		}
		p, models = out.progress, slices.Delete(models, wait.Choice, wait.Choice+1)
		_, retried := t.nextRetry(ctx, call, out)
		if ctx.Err() != nil || !out.movesCall(call, retried) {
			best.discard()
			return out
		}
		if out.keep(); !hopeful && (retried || out.movedTo == "" || p.attempts > p.maxRetries && best.lease == nil) {
			best, out, hopeful = out, best, retried
		}
		if out.discard(); len(models) == 0 || p.attempts > p.maxRetries {
			best.progress = p
			return best
		}
	}
}

// stillFit returns the fallbacks that the call has not given up on.
func (p progress) stillFit(own billing.Bill, others []string) []string {
	return slices.DeleteFunc(slices.Clone(others), func(model string) bool { return p.quotas[own.KeyFor(model)].unfit })
}

func (p progress) choices(own billing.Bill, models []string) []quota.Choice {
	choices := make([]quota.Choice, len(models))
	for i, model := range models {
		choices[i] = p.choice(own.KeyFor(model))
	}
	return choices
}

// showsUnfit reports whether a call should stop asking the fallback that gave o. That is so
// if a retry there cannot help, or if the failure took longer than any backoff.
func (c *config) showsUnfit(o outcome, took time.Duration) bool {
	return o.failed() && (!o.worthRetrying() || took>>maxDoublings > c.minBackoff)
}

// movesCall reports whether another model should be asked at once. An ordinary wait is no reason.
func (o *outcome) movesCall(call *wire.Request, retried bool) bool {
	switch {
	case !o.failed() || !o.safeToResend(call):
		return false
	case o.movedTo != "": // A fallback must not lose a call that its own model could serve.
		return !o.worthRetrying() || o.work != mayHaveWorked
	case o.Outcome == ledger.Limited:
		return !retried
	case o.Outcome == ledger.Unrelated:
		return false
	}
	// A probe that has failed would otherwise be the next probe too.
	return o.outlook.InOutage || o.failure != nil && o.work != mayHaveWorked
}

// sendAs sends a copy of req that names model. Its body is rewritten only now that it has a lease.
func (t *throttle) sendAs(model, why string, lease *quota.Lease, req *http.Request, call *wire.Request, p progress) outcome {
	ctx, from, moved := req.Context(), t.names.Model(call), model != call.Model
	req, call, err := call.WithModel(req, model)
	if err != nil {
		lease.Release()
		return outcome{err: errors.Join(errRewind, err), report: report{progress: p}}
	}
	bill := t.book.Open(req, call)
	if moved {
		lease.Count(func(totals *quota.Totals) { totals.Fallbacks++ })
		t.traceFallback(ctx, bill.Key.Model, why)
		t.telemetry.Moved(ctx, from, bill.Key.Model, why)
	}
	out := t.sendOn(lease, req, call, p, bill)
	if moved {
		out.movedTo = model
	}
	return out
}
