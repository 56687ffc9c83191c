package quota

import "time"

// A pause stops a whole quota after a refusal. When it is over, one call
// probes, and the rest follow only if that call is not refused.
type pause struct {
	Began   time.Time `json:"began,omitzero"`
	Until   time.Time `json:"until,omitzero"`
	Strikes int       `json:"strikes,omitempty"` // refusals in a row; zero when not paused
	Closed  bool      `json:"closed,omitempty"`  // calls are refused until then, not queued
	ProbeAt time.Time `json:"probe_at,omitzero"` // when the probe in flight was sent
}

const (
	// A refusal comes quickly, so a probe that is silent this long is being served.
	probePatience = 5 * time.Second
	// How long a quota that cannot come back by waiting is left alone.
	closedFor = time.Minute
)

// pauseSteps are the pauses after each refusal in a row, in first backoffs. By
// default they add up to over a minute, so that five retries outlast a window.
var pauseSteps = [...]time.Duration{1, 3, 8, 18, 31}

func (p *pause) wait(now time.Time) (time.Duration, string) {
	switch {
	case p.Strikes == 0:
		return 0, ""
	case now.Before(p.Until):
		return p.Until.Sub(now), "pause"
	}
	return p.ProbeAt.Add(probePatience).Sub(now), "probe"
}

// admit reports whether the call that goes now is a probe.
func (p *pause) admit(now time.Time) bool {
	if p.Strikes == 0 {
		return false
	}
	probe := p.ProbeAt.IsZero()
	if probe {
		p.ProbeAt = now
	}
	return probe
}

// isNews reports whether the answer to t tells of the time after the last
// refusal. Calls that were already in flight belong to the same episode.
func (p *pause) isNews(t Ticket) bool { return t.Sent.After(p.Began) }

// strike starts a pause of retryAfter, or of the next step if that is zero.
func (p *pause) strike(now time.Time, t Ticket, retryAfter time.Duration, policy Policy) {
	length := retryAfter
	if p.isNews(t) {
		if length == 0 {
			length = min(policy.MinPause*pauseSteps[min(p.Strikes, len(pauseSteps)-1)], policy.MaxPause)
		}
		*p = pause{Began: now, Until: p.Until, Strikes: p.Strikes + 1}
	}
	if length > 0 {
		p.Until, p.Strikes, p.ProbeAt = later(p.Until, now.Add(length)), max(p.Strikes, 1), time.Time{}
	}
}
