package ledger

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// Ceilings hold the recent spend under the rates that the user has configured.
type Ceilings struct {
	Spacing pacer     `json:"spacing,omitzero"`
	Minute  tally.Log `json:"minute,omitzero"` // a log, because a token bucket would pass twice the limit in its first minute

	Demand // It serves learnt limits too, and is here because the stored format has it here.
}

const (
	configuredRate   = "configured requests per second"
	configuredTokens = "configured tokens per minute"
)

func (c *Ceilings) advance(now time.Time, p Policy) {
	if p.RequestsPerSecond > 0 {
		c.Spacing.setPeriod(now, 1/p.RequestsPerSecond)
	}
	c.Minute.Span = time.Minute
	c.Minute.Advance(now)
}

func (c *Ceilings) check(now time.Time, p Policy, a Attempt, load Load) Decision {
	var d Decision
	if p.RequestsPerSecond > 0 {
		d = d.And(Decision{Wait: c.Spacing.wait(now, 1), Limit: configuredRate, Resource: Requests})
	}
	if p.TokensPerMinute > 0 && a.Cost > 0 {
		wait := c.Minute.FallsTo(now, float64(p.TokensPerMinute-a.Cost))
		d = d.And(Decision{Wait: wait, Limit: configuredTokens, Resource: Tokens})
	}
	if p.MaxConcurrent > 0 && load.Calls >= p.MaxConcurrent {
		d = d.And(Decision{Wait: UntilWoken, Limit: "configured concurrency", Resource: Concurrency})
	}
	return d
}

func (c *Ceilings) admit(now time.Time, p Policy, a Attempt) {
	if p.RequestsPerSecond > 0 {
		c.Spacing.take(now, 1)
	}
	if p.TokensPerMinute > 0 {
		c.Minute.Spend(now, float64(a.Cost))
	}
}

func (c *Ceilings) settle(a Attempt, tokens int64) {
	if a.inMinute {
		c.Minute.Spend(a.Sent, float64(tokens-a.Cost))
	}
}

func (c *Ceilings) forecast(now time.Time, p Policy, a Attempt, ahead Backlog, load Load) (d Decision) {
	if p.RequestsPerSecond > 0 {
		d = waitFor(configuredRate, c.Spacing.wait(now, float64(ahead.Attempts+1)))
	}
	if limit := p.TokensPerMinute; limit > 0 && a.Cost > 0 {
		minutes := time.Duration(ahead.Tokens/limit) * time.Minute
		room := c.Minute.FallsTo(now, float64(limit)-float64(a.Cost+ahead.Tokens-load.Reserved))
		d = d.And(waitFor(configuredTokens, max(minutes, room)))
	}
	return d
}

// rejoin adds what a copy of c, alone, has spent after since.
func (c *Ceilings) rejoin(now, since time.Time, alone Ceilings) {
	if alone.Spacing.at.After(c.Spacing.at) {
		c.Spacing = alone.Spacing
	}
	c.Minute.Span = time.Minute
	for _, e := range alone.Minute.Entries {
		if e.Last.After(since) {
			c.Minute.Spend(e.Last, e.Amount)
		}
	}
	c.Minute.Advance(now)
}
