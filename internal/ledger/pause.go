package ledger

import (
	"cmp"
	"time"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// A Pause holds a quota's queue while the server turns attempts away, whatever
// the cause. After each wait one attempt probes, and the rest follow once it is served.
//
// A quota's 429 or a Retry-After pauses everyone at once. Other failures may be
// bad luck or a bad input, so a pause is inferred only from a run of them, and
// it holds first attempts only if first attempts have been failing. Suspects go
// with those, or callers who all hold bad inputs would wait for each other.
type Pause struct {
	Began   time.Time `json:"began,omitzero"`    // the last strike
	Until   time.Time `json:"until,omitzero"`    // for every attempt
	Strikes int       `json:"strikes,omitempty"` // waits in a row; zero when not paused
	Closed  bool      `json:"closed,omitempty"`  // calls are refused until then, not queued
	ProbeAt time.Time `json:"probe_at,omitzero"` // when the first unanswered probe was sent

	Cause        Cause     `json:"cause,omitempty"`
	Inferred     bool      `json:"inferred,omitempty"`
	ResendsUntil time.Time `json:"resends_until,omitzero"`
	LastProbeAt  time.Time `json:"last_probe_at,omitzero"`
	Run          Run       `json:"run,omitzero"`
}

// A Cause is why a quota is paused.
type Cause string

// The causes.
const (
	QuotaSpent Cause = "quota"
	Capacity   Cause = "capacity"
	Outage     Cause = "outage"
)

// A Run is the attempts that have been turned away since one was last served.
type Run struct {
	Since    time.Time     `json:"since"`    // when the first was sent
	Answer   string        `json:"answer"`   // what the last one met
	Took     time.Duration `json:"took"`     // and how long that took
	Failures int           `json:"failures"` // a quota's 429s aside
	Firsts   int           `json:"firsts"`   // the failures that were first attempts
	Sent     int           `json:"sent"`     // attempts admitted since the first failure
}

const (
	// Fewer failures in a row would pause by chance, and more would press a failing server.
	runLength = 12
	// A 429 comes quickly, so a probe that is silent this long is being served.
	probePatience = 5 * time.Second
	// An inferred pause is this share of the time that the run has lasted, so a blip
	// costs little more than its length. Less would press a failing server.
	inferredShare = 0.25
	// Its bounds, in first backoffs. The longer is how late a recovery may be noticed.
	shortestInferred, longestInferred = 0.25, 8
	// After this long, a run that bad inputs would explain is more likely theirs than an
	// outage, and is got through quickly: calls lost to an outage against workers held by bad inputs.
	blameAfter = 4 * time.Minute
	// How long a quota that cannot come back by waiting is left alone.
	closedFor = time.Minute
)

// pauseSteps are the waits after each of a quota's 429s, in first backoffs. By default
// they add up to over a minute, so that five retries outlast a window.
var pauseSteps = [...]time.Duration{1, 3, 8, 18, 31}

// Failing reports whether the quota is paused because the server is busy or down.
func (p *Pause) Failing() bool { return p.Strikes > 0 && (p.Cause == Capacity || p.Cause == Outage) }

// End is when the present wait is over for every attempt.
func (p *Pause) End() time.Time { return later(p.Until, p.ResendsUntil) }

func (p *Pause) spares(a Attempt) bool {
	return p.Strikes == 0 || p.Inferred && (!a.Resend || a.Suspect) && p.Run.Firsts < runLength
}

func (p *Pause) forecast(now time.Time, a Attempt) Decision {
	until, name := p.Until, "pause"
	if a.Resend {
		until = p.End()
	}
	if p.Failing() {
		name = string(p.Cause)
	}
	switch {
	case p.spares(a):
		return Decision{}
	case p.Closed && now.Before(until):
		return Decision{Refusal: QuotaClosed, Limit: name, Wait: until.Sub(now)}
	}
	return waitFor(name, until.Sub(now))
}

func (p *Pause) check(now time.Time, a Attempt) Decision {
	if d := p.forecast(now, a); !d.Goes() || p.spares(a) || p.ProbeAt.IsZero() {
		return d
	}
	// Where failures are slow, silence means little, so more probes go meanwhile.
	presumedServed := p.ProbeAt.Add(max(probePatience, 2*p.Run.Took))
	nextProbe := later(p.ProbeAt, p.LastProbeAt).Add(2 * probePatience)
	return waitFor("probe", min(presumedServed.Sub(now), nextProbe.Sub(now)))
}

// A turn is what a pause notes on an attempt.
type turn struct {
	probe bool
	place int // among the attempts sent during a run
}

func (p *Pause) admit(now time.Time, a Attempt) turn {
	if p.Run.Failures > 0 {
		p.Run.Sent++
	}
	// A suspect may be slow to fail, and its silence would then pass for an answer.
	t := turn{probe: p.Strikes > 0 && p.ProbeAt.IsZero() && !a.Suspect, place: p.Run.Sent}
	if p.Strikes > 0 {
		p.LastProbeAt = now
	}
	if t.probe {
		p.ProbeAt = now
	}
	return t
}

// isNews reports whether the answer to a tells of the time after the last
// strike. Attempts that were already in flight belong to that one. Its probe
// does not, though it may have left before the clock had moved on.
func (p *Pause) isNews(a Attempt) bool {
	return a.sent.After(p.Began) || a.probe && a.sent.Equal(p.ProbeAt)
}

// endedBy reports whether it ends the pause, or the run, that a was served.
func (p *Pause) endedBy(a Attempt) bool {
	if p.Strikes == 0 || p.Inferred {
		return !a.sent.Before(p.Run.Since)
	}
	return p.isNews(a) && !a.sent.Before(p.Until)
}

func (p *Pause) observe(now time.Time, policy Policy, a Attempt, answer Answer) {
	cause := answer.Outcome.cause()
	blamed := a.Suspect || answer.BlamesInput && a.Resend && p.Strikes == 0
	if blamed && cause != QuotaSpent && answer.RetryAfter == 0 {
		cause = "" // the same input has failed again, which says nothing of others
	}
	switch {
	case answer.Outcome.Accepted():
		if p.endedBy(a) {
			*p = Pause{Began: p.Began}
		}
		return
	case cause == "":
		if p.Run.Sent = max(0, p.Run.Sent-1); a.probe {
			p.ProbeAt = time.Time{} // it told nothing: send another
		}
		return
	}

	p.Run.add(now, a, answer, cause)
	switch {
	case answer.Outcome == Closed:
		p.strike(now, policy, a, cause, closedFor)
		p.Closed = true
	case cause == QuotaSpent || answer.RetryAfter > 0:
		p.strike(now, policy, a, cause, answer.RetryAfter)
	case p.Strikes > 0 && !p.Inferred && !p.isNews(a): // what the server has asked for stands
	case a.probe || p.Run.isOutage(a):
		p.infer(now, a, cause, p.Run.step(now, later(a.sent, p.LastProbeAt), policy, answer))
	}
}

// strike pauses everyone for as long as the server has asked, or else for the next step.
func (p *Pause) strike(now time.Time, policy Policy, a Attempt, cause Cause, asked time.Duration) {
	if p.Inferred {
		p.Strikes = 0
	}
	if p.isNews(a) || p.Inferred {
		step := min(policy.MinPause*pauseSteps[min(p.Strikes, len(pauseSteps)-1)], policy.MaxPause)
		p.Began, p.Strikes, p.Closed, asked = now, p.Strikes+1, false, cmp.Or(asked, step)
	}
	if asked > 0 {
		p.Until, p.Strikes, p.ProbeAt = later(p.Until, now.Add(asked)), max(p.Strikes, 1), time.Time{}
		p.Cause, p.Inferred = cause, false
	}
}

// infer pauses resends for step, and first attempts too if those are failing.
func (p *Pause) infer(now time.Time, a Attempt, cause Cause, step time.Duration) {
	if p.isNews(a) || p.Strikes == 0 {
		p.Began, p.Strikes, p.Closed, p.ProbeAt = now, p.Strikes+1, false, time.Time{}
		p.Cause, p.Inferred, p.ResendsUntil = cause, true, now.Add(step)
	}
	if !a.Resend && p.Run.Firsts >= runLength {
		p.Until = p.End()
	}
}

func (r *Run) add(now time.Time, a Attempt, answer Answer, cause Cause) {
	if r.Since.IsZero() {
		r.Since = a.sent
	}
	r.Answer, r.Took = answer.Text, now.Sub(a.sent)
	if cause == QuotaSpent {
		r.Sent = max(0, r.Sent-1)
		return
	}
	if r.Failures++; !a.Resend {
		r.Firsts++
	}
}

// isOutage reports whether nearly all has failed that was sent up to a, which just has.
// Failures come sooner than answers, so those that are still under way count as served.
func (r *Run) isOutage(a Attempt) bool {
	return r.Failures >= runLength && 10*r.Failures >= 9*min(a.place, r.Sent)
}

// isUnbroken reports whether a follows two failures, with nothing else sent between.
func (r *Run) isUnbroken(a Attempt) bool { return r.Failures >= 2 && a.place <= r.Failures }

// step is the wait before the next probe.
func (r *Run) step(now, lastSent time.Time, policy Policy, last Answer) time.Duration {
	age, first := now.Sub(r.Since), policy.MinPause.Seconds()
	if last.BlamesInput && age > blameAfter {
		age = 0
	}
	apart := min(inferredShare*age.Seconds(), longestInferred*first) // from one probe's sending to the next
	return min(tally.Seconds(max(apart-now.Sub(lastSent).Seconds(), shortestInferred*first)), policy.MaxPause)
}
