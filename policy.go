package mistralrate

import (
	"context"
	"math"
	"time"

	"github.com/hashicorp/go-retryablehttp"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// A policy decides whether a call that has failed is sent again, and when.
//
// A call gets 5 attempts, 3 for a 500 and 30 for a 429. It gets 30 in any case if another
// call was served on a retry in the last minute, which shows that the server is flaky.
// While nothing is served, it also keeps trying for as long as package breaker says.
type policy struct {
	maxRetries    int
	backoff       breaker.Backoff
	jitter        *jitter
	maxRetryAfter time.Duration
	movesOnly     bool // a call may go to a fallback, but is never sent to the same model twice
}

// attemptsFor is how often a call may meet each kind of failure.
var attemptsFor = map[breaker.Kind]int{
	breaker.OtherFailure: 5,
	breaker.Status500:    3,
	breaker.Status429:    30,
}

const (
	// attemptsIfFlaky takes the place of attemptsFor while retries are working for other calls.
	attemptsIfFlaky = 30
	// movesAfterUnknown is how many 502s, 504s and the like it takes to ask a fallback.
	movesAfterUnknown = 3
	// noMaxRetries stands for the absence of [WithMaxRetries].
	noMaxRetries = math.MaxInt
	// maxDoublings keeps the default backoff short, since a long outage is the breaker's business.
	maxDoublings = 3
	// trustedRetryAfters is for how many attempts a Retry-After may shorten the backoff. A tiny one would otherwise cause a flood.
	trustedRetryAfters = 5
)

// A ruling is what a policy makes of an attempt.
type ruling struct {
	action action
	delay  time.Duration // before the model is asked again
	moves  bool          // another model may be asked meanwhile
}

type action int

const (
	endCall   action = iota // the call is over
	blameCall               // this model would fail it again, and the request is the likely cause
	dropModel               // this model will not serve it, but another might
	retry
)

// rule decides what follows an attempt.
func (p policy) rule(ctx context.Context, call *wire.Request, o outcome) ruling {
	if !p.maySendAgain(ctx, call, o) {
		return ruling{action: endCall}
	}
	if o.cause == "" || o.hopeless || !p.hasAttemptsLeft(o) {
		return ruling{action: whenRetriesCannotHelp(o)}
	}
	delay, inTime := p.delay(ctx, o)
	if !inTime && o.contact().Err != nil {
		return ruling{action: endCall} // The fallbacks are on the same host.
	}
	if !inTime {
		return ruling{action: dropModel}
	}
	r := ruling{action: retry, delay: delay, moves: p.moves(o)}
	if !p.movesOnly {
		return r
	}
	if r.moves { // With no retries, the only way on is to leave this model for good.
		return ruling{action: dropModel}
	}
	return ruling{action: endCall}
}

// maySendAgain reports whether the call has failed, and may be sent again to any model.
func (p policy) maySendAgain(ctx context.Context, call *wire.Request, o outcome) bool {
	attemptFailed := o.failed() && !o.unsent()
	if !attemptFailed || o.final || !o.safeToResend(call) {
		return false
	}
	callerWaits := ctx.Err() == nil && o.progress.timeLeft(ctx) > 0
	return callerWaits && o.progress.attempts <= p.maxRetries
}

func (p policy) hasAttemptsLeft(o outcome) bool {
	if p.maxRetries != noMaxRetries && o.Kind != breaker.Status500 {
		return true // The user's number stands in for the table's.
	}
	allowed := attemptsFor[o.Kind]
	if o.outlook.Flaky {
		allowed = attemptsIfFlaky
	}
	return o.outlook.ByKind[o.Kind] < allowed || o.outlook.MayBeDown
}

// whenRetriesCannotHelp tells a model that is of no use from a request that no model would serve.
func whenRetriesCannotHelp(o outcome) action {
	quotaAtFault := o.Kind == breaker.Status429 && o.Outcome != ledger.Unrelated
	if quotaAtFault || o.cause == causeNoModel {
		return dropModel
	}
	return blameCall
}

// moves reports whether a failure that will be retried is a reason to ask a fallback first.
func (p policy) moves(o outcome) bool {
	if o.movedTo != "" || o.outlook.Down {
		return true
	}
	if o.progress.attempts == p.maxRetries && o.Kind != breaker.Status500 {
		return true // The last retry goes where the call has not failed.
	}
	serverFailed := o.Outcome == ledger.Busy || o.Outcome == ledger.Failed
	if !serverFailed || o.failure == nil {
		return false // A quota's 429 is an ordinary wait, and a broken connection is the host's.
	}
	// After a 502 or a 504 the model may have worked on the call, so it gets more chances.
	return o.work != mayHaveWorked || o.outlook.ByKind[breaker.OtherFailure] >= movesAfterUnknown
}

// delay returns the wait before the model is asked again, and reports whether the call can afford it.
func (p policy) delay(ctx context.Context, o outcome) (_ time.Duration, inTime bool) {
	backoff := p.jitteredBackoff(o.progress.retries)
	left := o.progress.timeLeft(ctx)
	var asked time.Duration
	onOwnModel := o.movedTo == ""
	if onOwnModel && o.resp != nil { // A fallback's waits must not keep a call from its own model.
		asked = retryAfter(o.resp.Header)
	}
	giveUp := o.outlook.GiveUp
	outlastsOutage := !giveUp.IsZero() && max(backoff, asked) >= time.Until(giveUp)
	outlastsMaxWait := o.outlook.MaxWait > 0 && asked > o.outlook.MaxWait
	if asked > p.maxRetryAfter || outlastsMaxWait || outlastsOutage {
		return 0, false
	}
	if onOwnModel && o.outlook.Wait >= left {
		// No backoff could help. The queue will refuse the call at once, hold it or move it.
		return 0, true
	}
	// A caller who is running out of time gets more tries rather than a long last wait.
	hurried := min(backoff, max(left/2, p.backoff.First/2))
	trusted := asked > 0 && o.progress.attempts <= trustedRetryAfters
	if trusted || asked > hurried {
		return asked, asked < left
	}
	return hurried, hurried < left
}

// jitteredBackoff doubles with each retry, and is cut by up to half at random.
func (p policy) jitteredBackoff(retries int) time.Duration {
	doublings := retries
	if p.maxRetries == noMaxRetries {
		doublings = min(doublings, maxDoublings)
	}
	longest := retryablehttp.DefaultBackoff(p.backoff.First, p.backoff.Longest, doublings, nil)
	return longest - p.jitter.upTo(longest/2)
}

// timeLeft is for how long the caller will go on waiting.
func (p progress) timeLeft(ctx context.Context) time.Duration {
	left := time.Duration(math.MaxInt64)
	if deadline, ok := ctx.Deadline(); ok {
		left = time.Until(deadline)
	}
	if !p.timeout.IsZero() {
		left = min(left, time.Until(p.timeout))
	}
	return left
}
