package mistralrate

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/mistralrate/mistralrate/internal/billing"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// fallback is the layer that sends an attempt to the first of its call's models that has room.
// The retry loop decides whether there is another attempt, and which models that one passes over.
type fallback struct {
	observer
	models map[string][]string // each model's fallbacks
	next   *throttle
}

func (f *fallback) send(req *http.Request, call *wire.Request, p progress) outcome {
	fallbacks := f.fallbacksFor(call)
	if len(fallbacks) == 0 {
		return f.next.send(req, call, p)
	}
	p.hasFallbacks = true
	out := f.sendToFirst(req, call, p, p.detour.among(fallbacks))
	out.fallbacks = fallbacks
	return out
}

// fallbacksFor returns the models that could answer call in place of its own.
func (f *fallback) fallbacksFor(call *wire.Request) []string {
	modelIsInBody := call.ModelAt != wire.Span{}
	if !call.Completion || !modelIsInBody || !call.Replayable() {
		return nil
	}
	if fallbacks, ok := f.models[call.Model]; ok {
		return fallbacks
	}
	return f.models[f.next.book.Model(call)]
}

// among returns the call's own model and its fallbacks, less those that d passes over.
func (d detour) among(fallbacks []string) []string {
	models := append([]string{ownModel}, fallbacks...)
	models = slices.DeleteFunc(models, func(model string) bool { return slices.Contains(d.skip, model) })
	if len(models) == 0 { // The detour is another call's, under whose context a user's layer has sent this one.
		return []string{ownModel}
	}
	return models
}

func (f *fallback) sendToFirst(req *http.Request, call *wire.Request, p progress, models []string) outcome {
	bill := f.next.book.Open(req, call)
	keys := make([]quota.Key, len(models))
	for i, model := range models {
		keys[i] = bill.Key
		if model != ownModel {
			keys[i] = bill.KeyFor(model)
		}
	}
	lease, wait, err := f.next.admit(req, call, p, bill, keys...)
	p.waited += wait.Took
	if err != nil {
		return outcome{err: err, report: report{progress: p}}
	}
	model := models[wait.Choice]
	if model == ownModel {
		return f.next.sendAdmitted(lease, req, call, p, bill)
	}

	reason := wait.Trouble
	if models[0] != ownModel {
		reason = cmp.Or(p.detour.reason, reason)
	}
	return f.sendAs(model, reason, lease, req, call, p, bill)
}

// sendAs sends a copy of req that names model. The body is rewritten only now that the attempt has a lease.
func (f *fallback) sendAs(model, reason string, lease *quota.Lease, req *http.Request, call *wire.Request, p progress, own billing.Bill) outcome {
	handedOver := false
	defer func() {
		if !handedOver { // The body cannot be opened again, or the logger has panicked.
			lease.Release()
		}
	}()
	wire.CloseBody(req)
	req, call, err := call.WithModel(req, model)
	if err != nil {
		return outcome{err: errors.Join(errRewind, err), report: report{progress: p}}
	}
	bill := f.next.book.Open(req, call)
	lease.Count(func(totals *quota.Totals) { totals.Fallbacks++ })
	f.traceFallback(req.Context(), bill.Key.Model, reason)
	f.telemetry.Moved(req.Context(), own.Key.Model, bill.Key.Model, reason)

	handedOver = true
	sent := time.Now()
	out := f.next.sendAdmitted(lease, req, call, p, bill)
	out.movedTo = model
	out.took = time.Since(sent)
	return out
}
