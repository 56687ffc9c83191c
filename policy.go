package mistralrate

import (
	"context"
	"math"
	"math/rand/v2"
	"time"

	"github.com/hashicorp/go-retryablehttp"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// This file decides whether a call that has failed is sent again, and when.

// leastAttempts is how often a call is sent while the server is serving others.
// It is sent more often if good calls are failing too, or if the server may be down.
var leastAttempts = map[breaker.Suspicion]int{
	breaker.InputLikely:   3,
	breaker.InputPossible: 5,
	breaker.InputRuledOut: 30,
}

const (
	// noMaxRetries stands for the absence of [WithMaxRetries].
	noMaxRetries = math.MaxInt
	// maxDoublings keeps the default backoff short, since a long outage is the breaker's business.
	maxDoublings = 3
	// trustedRetryAfters is for how many attempts a Retry-After may shorten the backoff. A tiny one would otherwise cause a flood.
	trustedRetryAfters = 5
)

// shouldRetryHeader, when "false", stops the SDKs that would retry on top of us.
const shouldRetryHeader = "X-Should-Retry"

// nextRetry returns the wait before the next attempt, if there is to be one.
func (c *config) nextRetry(ctx context.Context, call *wire.Request, o outcome) (time.Duration, bool) {
	if !o.safeToResend(call) || o.progress.attempts > o.progress.maxRetries || !o.worthRetrying() {
		return 0, false
	}
	delay, left := c.backoff(o.progress), o.progress.timeLeft(ctx)
	var asked time.Duration
	if o.movedTo == "" { // A fallback's trouble must not keep a call from its own model.
		if o.resp != nil {
			asked = retryAfter(o.resp.Header)
		}
		if giveUp := o.outlook.GiveUp; asked > c.maxRetryAfter || !giveUp.IsZero() && max(delay, asked) >= time.Until(giveUp) {
			return 0, false
		}
	}
	switch {
	case o.outlook.Wait >= left:
		return 0, true // The queue knows whether to refuse it now, hold it or move it.
	case asked > 0 && o.progress.attempts <= trustedRetryAfters, asked > delay:
		delay = asked
	default: // A caller who is running out of time gets more tries rather than a long last wait.
		delay = min(delay, max(left/2, c.minBackoff/2, asked))
	}
	return delay, delay < left
}

// worthRetrying reports whether the failure may pass, and is not yet known to be the input's fault.
func (r *report) worthRetrying() bool {
	if r.cause == "" || r.hopeless || r.final {
		return false
	}
	suspicion, finding := r.Suspicion, r.outlook.Finding
	if r.cause == causeDial || suspicion == breaker.InputLikely && finding.InCompany {
		suspicion = breaker.InputPossible // The address may be wrong, or the 500 may be the server's fault.
	}
	least := leastAttempts[suspicion]
	if r.progress.maxRetries != noMaxRetries && r.Suspicion != breaker.InputLikely {
		return true // The user's number stands in for the table's.
	}
	failures := finding.Failures
	switch {
	case finding.LastSent.IsZero(): // No throttle has weighed this failure.
		failures = r.progress.attempts
	case r.cause == causeQuota || r.cause == causeTool:
		failures = finding.Limited
	case r.Suspicion == breaker.InputLikely:
		failures = finding.Suspect
	}
	return failures < max(least, finding.BadLuck) || finding.MayBeDown
}

func (c *config) backoff(p progress) time.Duration {
	doublings := p.attempts - 1
	if p.maxRetries == noMaxRetries {
		doublings = min(doublings, maxDoublings)
	}
	longest := retryablehttp.DefaultBackoff(c.minBackoff, c.maxBackoff, doublings, nil)
	return longest - rand.N(longest/2+1)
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
