package breaker

import "time"

// OutageBounds say how long a call waits while nothing is served.
type OutageBounds struct {
	Longest       time.Duration // in any case
	RateLimited   time.Duration // for a call that has had a 429, unless many calls have failed
	NeverAnswered time.Duration // if the host has never answered, so that its address may be wrong
}

// A Waiter describes a call that is waiting for the server.
type Waiter struct {
	History
	Age           time.Duration // since the call began
	NeverAnswered bool          // attempts fail to reach a host that has never answered
}

// OutageLeft is how much longer a call may wait, if nothing is served. It reports false if no attempt has failed since one was served.
func (b *Breaker) OutageLeft(now time.Time, bounds OutageBounds, w Waiter) (left time.Duration, failing bool) {
	if b.Run.Since.IsZero() {
		return 0, false
	}
	if w.NeverAnswered { // Nothing has been served since the call began, on any model.
		return min(bounds.NeverAnswered, bounds.Longest) - w.Age, true
	}
	longest := bounds.Longest
	if w.ByKind[Status429] > 0 && !b.manyCallsFailed() {
		longest = min(longest, bounds.RateLimited)
	}
	return longest - min(w.Age, now.Sub(b.Run.Since)), true
}

// LastChance is the time from now after which sending the call again is of
// no use, since its answer would come too late. It reports false as [Breaker.OutageLeft] does.
func (b *Breaker) LastChance(now time.Time, bounds OutageBounds, w Waiter) (_ time.Duration, failing bool) {
	left, failing := b.OutageLeft(now, bounds, w)
	nextTakes := max(0, b.Run.FailsUntil().Sub(now))
	return left - nextTakes, failing
}
