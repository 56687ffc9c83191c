package mistralrate

import (
	"slices"
	"time"
)

// ownModel stands for the model that the request names, in a list of a call's models.
const ownModel = ""

// A detour tells the fallback layer which models to pass over. The zero value passes over none.
type detour struct {
	skip   []string
	reason string        // why the call's own model will not do
	within time.Duration // if set, the call goes back to its backoff when no model has room in this time
}

// A step is what the retry loop does next.
type step struct {
	stop    bool
	isRetry bool // it follows a backoff, whereas a move goes at once
	delay   time.Duration
	detour  detour
}

// An itinerary turns the policy's rulings into steps, for a call that may have several models.
//
// A call spends each backoff asking the models that it has not asked since the last one.
// With no fallbacks, every step is thus a retry or a stop.
type itinerary struct {
	slowFailure time.Duration // a fallback that takes longer to fail is dropped

	dropped    []string // these will not serve the call
	asked      []string // these have failed it since the last backoff
	backoffEnd time.Time
	reason     string // why its own model last failed it; empty if it has not
}

// after returns the step that follows an attempt that was sent.
func (it *itinerary) after(o outcome, r ruling) step {
	model := o.movedTo
	ownModelBlamesCall := r.action == blameCall && model == ownModel
	if r.action == endCall || ownModelBlamesCall {
		return step{stop: true}
	}
	if model == ownModel {
		it.reason = o.cause
	}
	if len(it.asked) == 0 {
		it.backoffEnd = time.Now().Add(r.delay)
	}
	// A slow fallback must not delay the retries on the call's own model, but it is better than none.
	retriesOwnModel := it.reason != "" && !slices.Contains(it.dropped, ownModel)
	failsSlowly := model != ownModel && retriesOwnModel && o.took > it.slowFailure
	drops := r.action != retry || failsSlowly
	if drops {
		it.dropped = append(it.dropped, model)
	}
	it.asked = append(it.asked, model)

	models := append([]string{ownModel}, o.fallbacks...)
	if containsAll(it.dropped, models) {
		return step{stop: true}
	}
	skip := slices.Concat(it.dropped, it.asked)
	backoffLeft := time.Until(it.backoffEnd)
	mayMove := (r.moves || drops) && !containsAll(skip, models)
	if mayMove && backoffLeft > 0 {
		return step{detour: detour{skip: skip, reason: it.reason, within: backoffLeft}}
	}
	next := it.backOff()
	next.isRetry = next.delay > 0 || !drops
	return next
}

// backOff returns the step that waits out the backoff, and then asks any model that has not been dropped.
func (it *itinerary) backOff() step {
	it.asked = nil
	return step{
		isRetry: true,
		delay:   max(0, time.Until(it.backoffEnd)),
		detour:  detour{skip: slices.Clone(it.dropped), reason: it.reason},
	}
}

func containsAll(list, wanted []string) bool {
	for _, model := range wanted {
		if !slices.Contains(list, model) {
			return false
		}
	}
	return true
}
