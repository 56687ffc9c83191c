// Package breaker says whether the server is serving one quota. It is pure: it
// has no lock and no clock, so it runs unchanged on a value in a shared store.
//
// A [Breaker] is a circuit breaker with three states:
//
//	Serving → Paused    a quota's 429, a Retry-After, or a run of failures
//	Paused  → Probing   the wait is over, and one attempt goes
//	Probing → Paused    the probe fails
//	Probing → Serving   the probe is answered, or stays silent for longer than a failure would
//
// It also keeps the [Evidence] that tells a failing server from a failing input.
package breaker

import (
	"cmp"
	"time"
)

// A State is what a breaker lets through.
type State int

// The states, which other breakers call closed, open and half-open.
const (
	Serving State = iota // every attempt goes
	Paused               // none does
	Probing              // one goes, and the rest wait for its answer
)

// A Cause is why the server turns attempts away.
type Cause string

// The causes.
const (
	QuotaSpent Cause = "quota"
	Capacity   Cause = "capacity"
	Outage     Cause = "outage"
)

// A Breaker is the state of one quota's server. The zero value is serving.
//
// Give each attempt to [Breaker.Admit], and then to one of [Breaker.Served],
// [Breaker.Failed] and [Breaker.Ignored].
type Breaker struct {
	Pause
	Run      Run      `json:"run,omitzero"`
	Evidence Evidence `json:"evidence,omitzero"`
}

// A Pause is the wait that the breaker imposes.
type Pause struct {
	Began    time.Time `json:"began,omitzero"`
	Until    time.Time `json:"until,omitzero"`
	Strikes  int       `json:"strikes,omitempty"` // waits in a row; zero once a probe has been answered
	Cause    Cause     `json:"cause,omitempty"`
	Closed   bool      `json:"closed,omitempty"`   // calls are refused until then, not queued
	Inferred bool      `json:"inferred,omitempty"` // the server did not ask for it, so any answer ends it

	ProbeAt     time.Time `json:"probe_at,omitzero"`      // when the probe was sent
	LastProbeAt time.Time `json:"last_probe_at,omitzero"` // when the last attempt was sent after it
}

// An Attempt is one sending of a call.
type Attempt struct {
	History
	Sent  time.Time
	Probe bool
}

// A Failure is how the server turned an attempt away.
type Failure struct {
	Cause      Cause
	Kind       Kind
	RetryAfter time.Duration // zero if the server asked for no wait
	Closed     bool          // waiting will not bring the quota back
	Text       string
}

// Backoff is the first and the longest wait. The breaker's own waits scale with First.
type Backoff struct{ First, Longest time.Duration }

// Times returns n first backoffs. A first backoff above an hour counts as an hour, so that it cannot overflow.
func (b Backoff) Times(n int) time.Duration { return time.Duration(n) * min(b.First, time.Hour) }

const (
	// opensAfter is the run of failures that pauses a quota. A shorter one would
	// often be chance, and a longer one would press a failing server.
	opensAfter = 12
	// opensAfterIfFlaky takes its place on a flaky server, where long runs do come by chance.
	opensAfterIfFlaky = 30
	// probePatience is how long a probe must be silent to count as served, since failures come quickly.
	probePatience = 2 * time.Second
	// slowProbeGap is the time between attempts while a probe is silent, if failures are slow.
	slowProbeGap = 10 * time.Second
	// closedFor is how long a quota is left alone when waiting cannot bring it back.
	closedFor = time.Minute
)

// quotaWaits are the pauses after each of a quota's 429s in a row, in first
// backoffs. By default they add up to just over a minute's window.
var quotaWaits = [...]int{1, 3, 8, 18, 31}

// State returns the breaker's state at now.
func (b *Breaker) State(now time.Time) State {
	switch {
	case b.Strikes == 0:
		return Serving
	case now.Before(b.Until):
		return Paused
	case b.ProbeAt.IsZero() || now.Before(b.probeCountsAsServed()):
		return Probing
	}
	return Serving
}

func (b *Breaker) probeCountsAsServed() time.Time {
	return b.ProbeAt.Add(max(probePatience, 2*b.Run.Took))
}

// Failing reports whether attempts are held because the server is busy or down.
func (b *Breaker) Failing(now time.Time) bool {
	return b.State(now) != Serving && (b.Cause == Capacity || b.Cause == Outage)
}

// Down reports whether the quota is failing, or its 429s have outlasted a minute's window or are sure to.
func (b *Breaker) Down(now time.Time) bool {
	if b.Failing(now) {
		return true
	}
	if b.State(now) == Serving {
		return false
	}
	return b.Run.Last.Sub(b.Run.Since) >= time.Minute || b.Until.Sub(b.Began) > time.Minute
}

// Wait is how long the next attempt must wait, unless an answer comes first.
func (b *Breaker) Wait(now time.Time) time.Duration {
	state := b.State(now)
	if state == Paused {
		return b.Until.Sub(now)
	}
	if state == Serving || b.ProbeAt.IsZero() {
		return 0
	}
	// If failures are slow, so is the probe's verdict, and more attempts go meanwhile.
	another := later(b.ProbeAt, b.LastProbeAt).Add(slowProbeGap)
	return max(0, min(b.probeCountsAsServed().Sub(now), another.Sub(now)))
}

// Admit notes that a call with history h is sent now.
func (b *Breaker) Admit(now time.Time, h History) Attempt {
	a := Attempt{History: h, Sent: now}
	if b.Strikes == 0 {
		return a
	}
	b.LastProbeAt = now
	if b.ProbeAt.IsZero() {
		a.Probe = true
		b.ProbeAt = now
	}
	return a
}

// SentAfterPause reports whether a was sent after the last pause began. The
// answers to attempts that were in flight by then are old news.
func (b *Breaker) SentAfterPause(a Attempt) bool {
	isCurrentProbe := a.Probe && a.Sent.Equal(b.ProbeAt)
	return a.Sent.After(b.Began) || isCurrentProbe
}

// endedBy reports whether serving a would leave the breaker with no pause.
func (b *Breaker) endedBy(a Attempt) bool {
	if b.Strikes == 0 || b.Inferred {
		return true
	}
	return b.SentAfterPause(a) && !a.Sent.Before(b.Until)
}

// Served notes that the server has taken a on.
func (b *Breaker) Served(now time.Time, a Attempt) {
	b.Evidence.served(now, a)
	b.Run = Run{}
	if b.endedBy(a) {
		b.Pause = Pause{Began: b.Began}
	}
}

// Ignored notes that a has told nothing of the server. If it was the probe, another goes.
func (b *Breaker) Ignored(a Attempt) {
	if a.Probe {
		b.ProbeAt = time.Time{}
	}
}

// Failed notes that the server has turned a away.
func (b *Breaker) Failed(now time.Time, backoff Backoff, a Attempt, f Failure) {
	b.extendRun(now, a, f)
	blamesServer := b.Evidence.blamesServer(a, f)
	if blamesServer {
		b.Run.Failures++
	}

	if f.Closed {
		b.obey(now, backoff, a, f.Cause, closedFor)
		b.Closed = true
		return
	}
	if f.Cause == QuotaSpent || f.RetryAfter > 0 {
		b.obey(now, backoff, a, f.Cause, f.RetryAfter)
		return
	}
	if b.Strikes > 0 && !b.SentAfterPause(a) {
		return // The attempt was in flight when the pause began.
	}
	runIsTooLong := blamesServer && b.Run.Failures >= b.longestRun(now)
	if a.Probe || runIsTooLong {
		wait := b.untilNextProbe(now, backoff, a, f)
		b.Pause = Pause{Began: now, Until: now.Add(wait), Strikes: b.Strikes + 1, Cause: f.Cause, Inferred: true}
	}
}

// FailedWithoutPause notes a failure that a pause would not help. It only counts towards an outage.
func (b *Breaker) FailedWithoutPause(now time.Time, a Attempt, f Failure) {
	b.extendRun(now, a, f)
	b.Ignored(a)
}

// longestRun is how many failures in a row open the breaker.
func (b *Breaker) longestRun(now time.Time) int {
	if b.Evidence.flaky(now, OtherFailure) {
		return opensAfterIfFlaky
	}
	return opensAfter
}

// obey pauses for as long as the server has asked, or else for the next of quotaWaits.
func (b *Breaker) obey(now time.Time, backoff Backoff, a Attempt, cause Cause, asked time.Duration) {
	if b.Inferred {
		b.Strikes = 0
	}
	wait := asked
	if b.SentAfterPause(a) || b.Inferred {
		step := quotaWaits[min(b.Strikes, len(quotaWaits)-1)]
		wait = cmp.Or(asked, min(backoff.Times(step), backoff.Longest))
		b.Began = now
		b.Strikes++
		b.Closed = false
	}
	if wait == 0 {
		return // The attempt was in flight when the pause began, and asks for no more.
	}
	b.Until = later(b.Until, now.Add(wait))
	b.Strikes = max(b.Strikes, 1)
	b.ProbeAt = time.Time{}
	b.Cause = cause
	b.Inferred = false
}

// untilNextProbe spaces probes by a quarter of the run's age, so that a blip costs
// little more than its length. The longest space is how late a recovery may be noticed.
func (b *Breaker) untilNextProbe(now time.Time, backoff Backoff, a Attempt, f Failure) time.Duration {
	if !b.mayBeDown(now, backoff, f.Kind) {
		// It seems to be a row of bad inputs, so get through it quickly. If it is an
		// outage after all, each probe may now lose a call, so not too quickly.
		return backoff.First / 2
	}
	shortest := backoff.First / 4
	space := min(now.Sub(b.Run.Since)/4, backoff.Times(8))
	sinceLastSent := now.Sub(later(a.Sent, b.LastProbeAt))
	return min(max(space-sinceLastSent, shortest), backoff.Longest)
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
