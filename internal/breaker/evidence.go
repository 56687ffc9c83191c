package breaker

import (
	"math"
	"slices"
	"time"
)

// A Suspicion says how likely a kind of failure is to be the input's fault.
type Suspicion int

// The suspicions.
const (
	InputPossible Suspicion = iota // most 5xx, a broken connection or a stall
	InputLikely                    // a 500: every one on record came from a bad input
	InputRuledOut                  // a 429 or a failed dial
)

// Evidence tells a failing server from a failing input.
//
// An input is at fault if it keeps failing while other calls are served. How many
// failures that takes depends on how often good calls fail by chance. While
// nobody is served, each further call that fails makes an outage likelier, by as
// much as a failing call is rare.
type Evidence struct {
	// ServedAt is when the last attempt to be served was sent. The server was up then.
	ServedAt time.Time `json:"served_at,omitzero"`
	// Unexplained has the times at which calls were first sent and failed after that.
	Unexplained []time.Time `json:"unexplained,omitempty"`

	// Retries is how many failures recent calls had before they were served, and Suspect how many of those were 500s.
	Retries retries `json:"retries,omitempty"`
	Suspect retries `json:"suspect,omitempty"`
	// Of so many recent Calls, so many Failed at first while the server was up.
	Calls  float64 `json:"calls,omitempty"`
	Failed float64 `json:"failed,omitempty"`
}

const (
	// luckOdds is how rarely a good call may be given up for failing by chance.
	luckOdds = 30_000
	// mostRetries bounds Retries, and with it the attempts that luck explains, at about 100.
	mostRetries = 9
	// Retries rises within a few calls, since flakiness starts suddenly. It falls
	// over more, since the calls of a burst that need no retry are answered first.
	riseMemory, fallMemory = 8.0, 32.0
	// callsMemory is over how many calls bad inputs are counted.
	callsMemory = 256
	// maxUnexplained calls are proof enough of an outage.
	maxUnexplained = 16

	// evenOddsWait is how long a call waits for a server that is as likely to be down as not.
	evenOddsWait = 2 * time.Second
	// longestLikelyInputRun is how long nothing but 500s may pass for an outage. They often come from a row of bad inputs.
	longestLikelyInputRun = 4 * time.Minute
)

// A History is what a call's earlier attempts have met on one quota. It is zero for a first attempt.
type History struct {
	Limited   int       // 429s for a quota
	Failures  int       // other failures, less those before the end of an outage
	Suspect   int       // those of them that were 500s
	FirstSent time.Time // when the first failure was sent
	LastSent  time.Time // when the last attempt was
	RunLength int       // the run's length at its first failure, plus its own failures since
	InOutage  bool      // the last failure came while the breaker was failing
}

// servedSince reports whether an attempt that was sent at t or later has been served.
func (e *Evidence) servedSince(t time.Time) bool { return !t.IsZero() && !e.ServedAt.Before(t) }

func (e *Evidence) served(a Attempt, endsOutage bool) {
	e.ServedAt = later(e.ServedAt, a.Sent)
	before := len(e.Unexplained)
	e.Unexplained = slices.DeleteFunc(e.Unexplained, e.servedSince)
	if endsOutage || a.InOutage {
		return // An outage says nothing of how often calls fail by themselves.
	}
	const kept = 1 - 1.0/callsMemory
	failed := float64(before - len(e.Unexplained))
	e.Calls, e.Failed = kept*e.Calls+failed+1, kept*e.Failed+failed
	e.Retries.note(a.Failures)
	e.Suspect.note(a.Suspect)
}

// failed notes a failure, and reports whether it points to the server. It does
// not if others have been served since its call first failed.
func (e *Evidence) failed(a Attempt, s Suspicion) bool {
	if e.servedSince(a.Sent) {
		return false
	}
	if a.FirstSent.IsZero() && len(e.Unexplained) < maxUnexplained {
		e.Unexplained = append(e.Unexplained, a.Sent)
	}
	return s == InputRuledOut || !e.servedSince(a.FirstSent)
}

// retries is a mean number of failures before a call is served. It errs on the high side.
type retries float64

func (r *retries) note(failures int) {
	change := retries(failures) - *r
	*r += max(change/riseMemory, change/fallMemory)
}

// badLuck is the most failures in a row that chance explains, at the rate at which good calls fail now.
func (r *retries) badLuck() int {
	mean := max(0, min(float64(*r), mostRetries))
	return int(math.Ceil(math.Log(luckOdds) / math.Log(1+1/mean)))
}

// failingShare is the share of calls that fail while the server is up. It starts at a sixth.
// Each such call counts twice, or a job with many would spend most of its time waiting out rows of them.
func (e *Evidence) failingShare() float64 {
	if e.ServedAt.IsZero() {
		return 0.01 // Nothing has shown that the server is up at all.
	}
	return (2*e.Failed + 1) / (e.Calls + 6)
}

// A Finding is what the evidence says of a failure.
type Finding struct {
	History        // for the call's next attempt
	BadLuck   int  // the most failures in a row that chance explains
	MayBeDown bool // it is too soon to rule out an outage
	InCompany bool // nobody has been served since its last attempt, and other calls have failed since its first or are in flight
}

// Judge weighs the failure of a. Call it after [Breaker.Failed].
func (b *Breaker) Judge(now time.Time, a Attempt, f Failure, othersInFlight bool) Finding {
	e, h := &b.Evidence, a.History
	othersServed := e.servedSince(h.LastSent)
	if othersServed && h.InOutage {
		h.Failures, h.Suspect = 0, 0
	}
	if h.Failures == 0 {
		h.RunLength = b.Run.Failures
	}
	h.RunLength = min(h.RunLength+1, b.Run.Failures) // The run restarts whenever a call is served.
	othersFailed := b.Run.Failures > h.RunLength
	h.LastSent, h.InOutage = a.Sent, b.Failing(now)
	if f.Cause != Capacity && f.Cause != Outage {
		h.Limited++
	} else if h.Failures++; h.FirstSent.IsZero() {
		h.FirstSent = a.Sent
	}
	luck := e.Retries
	if f.Suspicion == InputLikely { // A server that is flaky in other ways does not excuse a 500.
		h.Suspect, luck = h.Suspect+1, e.Suspect
	}
	return Finding{
		History: h, BadLuck: luck.badLuck(),
		MayBeDown: !othersServed && b.mayBeDown(now, f), InCompany: !othersServed && (othersFailed || othersInFlight),
	}
}

// mayBeDown reports whether the run of failures is still young for the odds of an outage.
// If k calls have failed and a share p of calls do so anyway, those odds are p^(1-k).
func (b *Breaker) mayBeDown(now time.Time, f Failure) bool {
	k, age, s := len(b.Evidence.Unexplained), now.Sub(b.Run.Since), f.Suspicion
	addressIsRight := f.Cause != Outage || !b.Evidence.ServedAt.IsZero()
	switch {
	case b.Run.Since.IsZero():
		return false
	case s == InputRuledOut && addressIsRight:
		return true
	case k < 2:
		return false
	case s == InputLikely:
		return k >= maxUnexplained && age < longestLikelyInputRun
	}
	return k >= maxUnexplained || age.Seconds() < evenOddsWait.Seconds()*math.Pow(b.Evidence.failingShare(), float64(1-k))
}
