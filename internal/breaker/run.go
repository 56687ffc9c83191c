package breaker

import "time"

// A Run is the attempts that have failed since one was last served.
type Run struct {
	Since    time.Time     `json:"since"`         // when the first failure came back
	Last     time.Time     `json:"last,omitzero"` // when the latest one did
	Answer   string        `json:"answer"`        // what the latest attempt met
	Took     time.Duration `json:"took"`          // and how long that took
	Failures int           `json:"failures"`      // those that neither a quota nor an input explains
}

const (
	// forgetRunAfter is the silence after which a failure starts a new run. Without
	// it, one failure a day would add up to an outage.
	forgetRunAfter = 5 * time.Minute
	// outageCalls is how many calls must fail, with none served, to be taken for an outage.
	outageCalls = 4
)

// extendRun adds the failure of a to the run.
func (b *Breaker) extendRun(now time.Time, a Attempt, f Failure) {
	silence := a.Sent.Sub(later(b.Run.Last, b.Until))
	if !b.Run.Last.IsZero() && silence > forgetRunAfter {
		b.Run = Run{}
		b.Evidence.FailedCalls = nil
	}
	if b.Run.Since.IsZero() {
		b.Run.Since = now
	}
	b.Run.Last = now
	b.Run.Answer = f.Text
	b.Run.Took = now.Sub(a.Sent)
	b.Evidence.failed(a)
}

// FailsUntil is the time before which no answer can be expected: the latest failure, plus
// as long as that took. It is zero until an attempt that was sent during the run has
// failed too, since failures that came together do not show that the trouble lasts.
func (r Run) FailsUntil() time.Time {
	lastSent := r.Last.Add(-r.Took)
	if !lastSent.After(r.Since) {
		return time.Time{}
	}
	return r.Last.Add(r.Took)
}

// manyCallsFailed reports whether enough calls have failed, with none served, to be taken for an outage.
func (b *Breaker) manyCallsFailed() bool {
	return len(b.Evidence.FailedCalls) >= outageCalls
}

// mayBeDown reports whether calls should keep trying, whatever attempts they have had.
//
// While nothing is served, they keep trying until 15 s after the first failure, and four
// times as long for each further call that has failed: 1 minute, 4 minutes, and then for
// as long as the queue allows. For 500s it is 2 s, doubling, up to 4 minutes, because
// those often come from a row of bad inputs. The times scale with the first backoff.
func (b *Breaker) mayBeDown(now time.Time, backoff Backoff, kind Kind) bool {
	if b.Run.Since.IsZero() {
		return false
	}
	age := now.Sub(b.Run.Since)
	furtherCalls := max(0, len(b.Evidence.FailedCalls)-1)
	if kind == Status500 {
		return age < backoff.Times(min(2<<furtherCalls, 240))
	}
	if b.manyCallsFailed() {
		return true
	}
	return age < backoff.Times(15<<(2*furtherCalls))
}
