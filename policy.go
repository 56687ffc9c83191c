package mistralrate

import (
	"context"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/hashicorp/go-retryablehttp"

	"github.com/mistralrate/mistralrate/internal/wire"
)

const (
	// maxRetriesOf500 is low because every 500 on record was the input's fault.
	maxRetriesOf500 = 2
	// A call that keeps failing while others do not is probably at fault too, and keeps its caller from other work.
	maxRetriesOfSuspect = 12
	// A call whose attempts have taken this long to fail, in all, is too costly to repeat more than once.
	maxFailingTime = 4 * time.Minute
	// Bad luck does not call for longer and longer waits: an outage is the pause's business.
	maxHarmlessDoublings = 3
)

// shouldRetryHeader, when "false", stops the SDKs that would retry on top of us.
const shouldRetryHeader = "X-Should-Retry"

// A policy decides whether one call is sent again, and when.
type policy struct {
	*config
	*history
	call *wire.Request

	// The failures so far that have a bound of their own.
	costly, blamed int
	failingTime    time.Duration
	retries        int // resends, less the moves to another model
}

// retry takes a failure, and returns the wait before the next attempt if there is to be one.
func (p *policy) retry(ctx context.Context, v verdict, resp *http.Response) (time.Duration, bool) {
	if v.cause == "" || v.hopeless || !v.safeToResend(p.call) {
		return 0, false
	}
	if !p.count(v) || resp != nil && resp.Header.Get(shouldRetryHeader) == "false" {
		return 0, false
	}
	delay := p.backoff(v)
	if resp != nil {
		if asked := retryAfter(resp.Header); asked > p.maxRetryAfter {
			return 0, false
		} else if asked > 0 {
			delay = asked
		}
	}
	p.retries++
	return delay, p.canWait(ctx, max(delay, p.outlook.Wait))
}

// count notes a failure, and reports whether the call is still within every bound.
func (p *policy) count(v verdict) bool {
	if v.work == mayHaveWorked {
		p.costly++
	}
	if v.BlamesInput {
		p.blamed++
	}
	if p.failingTime += time.Since(p.sentAt); p.retries > 0 && p.failingTime >= maxFailingTime {
		return false
	}
	most := p.maxRetries
	switch {
	case v.BlamesInput && p.blamed > maxRetriesOf500 && !p.excused:
		return false
	case p.suspect():
		most = min(p.maxHarmlessRetries, max(most, maxRetriesOfSuspect))
	case p.company:
		most = p.maxHarmlessRetries
	}
	return p.retries < most && p.resends < p.maxResends && p.costly <= p.maxRetries
}

func (p *policy) backoff(v verdict) time.Duration {
	doublings := p.resends
	if p.company && v.work != mayHaveWorked && p.maxHarmlessRetries > p.maxRetries {
		doublings = min(doublings, maxHarmlessDoublings)
	}
	longest := retryablehttp.DefaultBackoff(p.minBackoff, p.maxBackoff, doublings, nil)
	return longest - rand.N(longest/2+1)
}

// canWait reports whether the caller would still be waiting after d.
func (p *policy) canWait(ctx context.Context, d time.Duration) bool {
	deadline, _ := ctx.Deadline()
	for _, end := range [...]time.Time{deadline, p.timeout, p.outlook.GiveUp} {
		if !end.IsZero() && d >= time.Until(end) {
			return false
		}
	}
	return true
}
