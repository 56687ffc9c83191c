package breaker

import (
	"slices"
	"time"
)

// A Kind sorts failures by how likely the call's own input is to be their cause.
type Kind int

// The kinds.
const (
	OtherFailure Kind = iota // most 5xx, a failed dial, a broken connection or a stall
	Status500                // every one on record came from a bad input
	Status429                // the input is not the cause
	kinds
)

const (
	// flakyFor is how long a server counts as flaky after it has served a call on a retry.
	flakyFor = time.Minute
	// maxFailedCalls bounds [Evidence.FailedCalls]. More would not lengthen any wait.
	maxFailedCalls = 16
)

// Evidence tells a failing server from a failing input. An input is the likely cause
// if it keeps failing while other calls are served, and retries are not helping those.
type Evidence struct {
	// ServedAt is when the last attempt to be served was sent. The server was up then.
	ServedAt time.Time `json:"served_at,omitzero"`
	// FailedCalls has a time for each call that was first sent after ServedAt, and failed.
	FailedCalls []time.Time `json:"unexplained,omitempty"`

	// RetryWorkedAt is when a call was last served after the server had failed it.
	RetryWorkedAt time.Time `json:"retry_worked_at,omitzero"`
	// RetryOf500WorkedAt is when that last happened after a 500.
	RetryOf500WorkedAt time.Time `json:"retry_of_500_worked_at,omitzero"`

	earlierAverages
}

// A History is what a call's earlier attempts have met on one quota. It is zero for a first attempt.
type History struct {
	ByKind       [kinds]int // all of its failures
	ServerErrors int        // those that were not 429s for a quota
	FirstSent    time.Time  // when the first failure was sent
	InOutage     bool       // the last failure came while the breaker was failing

	lastSent time.Time
}

// servedSince reports whether an attempt that was sent at t or later has been served.
func (e *Evidence) servedSince(t time.Time) bool {
	return !t.IsZero() && !e.ServedAt.Before(t)
}

func (e *Evidence) served(now time.Time, a Attempt) {
	e.ServedAt = later(e.ServedAt, a.Sent)
	e.FailedCalls = slices.DeleteFunc(e.FailedCalls, e.servedSince)
	if a.ServerErrors > 0 {
		e.RetryWorkedAt = now
	}
	if a.ByKind[Status500] > 0 {
		e.RetryOf500WorkedAt = now
	}
}

func (e *Evidence) failed(a Attempt) {
	isNewCall := a.FirstSent.IsZero() && !e.servedSince(a.Sent)
	if isNewCall && len(e.FailedCalls) < maxFailedCalls {
		e.FailedCalls = append(e.FailedCalls, a.Sent)
	}
}

// blamesServer reports whether the failure of a suggests an outage.
func (e *Evidence) blamesServer(a Attempt, f Failure) bool {
	if f.Cause == QuotaSpent || e.servedSince(a.Sent) {
		return false
	}
	// If others have been served since the call first failed, its input is the likelier cause.
	return f.Kind == Status429 || !e.servedSince(a.FirstSent)
}

// flaky reports whether a retry has lately worked for a failure of that kind.
// A server that is flaky in other ways does not excuse a 500.
func (e *Evidence) flaky(now time.Time, kind Kind) bool {
	workedAt := e.RetryWorkedAt
	if kind == Status500 {
		workedAt = e.RetryOf500WorkedAt
	}
	return now.Sub(workedAt) < flakyFor
}

// A Finding is what the evidence says of a failure.
type Finding struct {
	History        // with this failure
	Flaky     bool // another call was served on a retry in the last minute
	MayBeDown bool // nothing is being served, and it is too soon to rule out an outage
}

// Judge weighs the failure of a. Call it after [Breaker.Failed].
func (b *Breaker) Judge(now time.Time, backoff Backoff, a Attempt, f Failure) Finding {
	h := a.History
	h.ByKind[f.Kind]++
	h.InOutage = b.Failing(now)
	if f.Cause == Capacity || f.Cause == Outage {
		h.ServerErrors++
	}
	if h.FirstSent.IsZero() {
		h.FirstSent = a.Sent
	}
	// A call that has failed before, and again after others were served, is not waiting out an outage.
	othersServed := b.Evidence.servedSince(a.Sent) || b.Evidence.servedSince(a.lastSent)
	h.lastSent = a.Sent
	return Finding{
		History:   h,
		Flaky:     b.Evidence.flaky(now, f.Kind),
		MayBeDown: !othersServed && b.mayBeDown(now, backoff, f.Kind),
	}
}
