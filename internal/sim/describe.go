package sim

import (
	"fmt"
	"strings"
)

// String says in one line what the situation is.
func (s Situation) String() string {
	parts := []string{s.describeCallers(), s.describeTimeout(), s.describeQuota()}
	if s.priorities {
		parts = append(parts, "three priorities")
	}
	if s.neighbours != noNeighbours {
		parts = append(parts, s.describeNeighbours())
	}
	if s.Transports > 1 {
		parts = append(parts, fmt.Sprintf("%d transports on a store", s.Transports))
	}
	if p := s.spell; p.Share > 0 {
		parts = append(parts, fmt.Sprintf("%.0f%% get %s from %.0f s to %.0f s", 100*p.Share, p.failure.name, p.start.Seconds(), (p.start+p.Length).Seconds()))
	}
	if s.badShare > 0 {
		parts = append(parts, fmt.Sprintf("%.0f%% of inputs always get %s", 100*s.badShare, s.badFailure.name))
	}
	if s.HasFallback() {
		parts = append(parts, "the fallback "+string(s.spare))
	}
	return strings.Join(append(parts, s.quirkTexts...), "; ")
}

func (s Situation) describeCallers() string {
	kind := "calls"
	if s.streams {
		kind = "streams"
	}
	calls := fmt.Sprintf("%d %s of %.1f s", s.calls, kind, timeFor(s.completion).Seconds())
	switch {
	case s.Workers == 0:
		return fmt.Sprintf("%s arrive at %.0f%% of the quota", calls, 100*s.demand)
	case s.rest > 0:
		return fmt.Sprintf("%s in a pool of %d that rests %v", calls, s.Workers, s.rest)
	}
	return fmt.Sprintf("%s in a pool of %d", calls, s.Workers)
}

func (s Situation) describeTimeout() string {
	who := "all"
	if s.halfPatient {
		who = "half"
	}
	switch {
	case s.timeout == 0:
		return "no timeout"
	case s.hangUp:
		return fmt.Sprintf("%s hang up after %.0f s", who, s.timeout.Seconds())
	}
	return fmt.Sprintf("%s have a deadline of %.0f s", who, s.timeout.Seconds())
}

func (s Situation) describeQuota() string {
	if s.BoundByTokens() {
		return fmt.Sprintf("tokens for %d a minute, %s", s.PerMinute, lawNames[s.law])
	}
	return fmt.Sprintf("%d requests a minute, %s", s.PerMinute, lawNames[s.law])
}
