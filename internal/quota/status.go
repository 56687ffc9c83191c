package quota

import (
	"math"
	"time"
)

// Where a limit comes from.
const (
	Configured = "configured"
	Learnt     = "learnt"
	Inferred   = "inferred"
)

// Concurrency is the resource of Limits.MaxConcurrent.
const Concurrency = "concurrency"

// A Level is the state of one limit.
type Level struct {
	Resource  string
	Window    string
	Source    string
	Limit     float64
	Remaining float64
	FullAt    time.Time
}

// Totals count what a gate has done.
type Totals struct{ Requests, Tokens, Retries, Refused int64 }

// A Status is a snapshot of one quota.
type Status struct {
	Key
	Totals
	Levels           []Level
	Queued, InFlight int
	MonthTokens      int64
	PausedUntil      time.Time
}

// Levels lists every limit that the ledger applies.
func (l *Ledger) Levels(now time.Time, p Policy) []Level {
	l.advance(now, p)
	var levels []Level
	add := func(resource, window, source string, limit, used float64, back time.Duration) {
		remaining := math.Floor(max(0, limit-used) + 1e-6)
		if used == 0 {
			remaining, back = limit, 0
		}
		levels = append(levels, Level{resource, window, source, limit, remaining, now.Add(back).Round(0)})
	}
	for _, m := range l.Meters {
		add(m.Resource, WindowName(m.Window), Learnt, m.Limit, m.Counter.best().used(now), m.Counter.best().fallsTo(now, 0))
	}
	if l.Guess.Rate > 0 {
		wait := max(0, l.Guess.wait(now))
		add(Requests, "second", Inferred, l.Guess.rate(), wait.Seconds()*l.Guess.rate(), wait)
	}
	if p.RequestsPerSecond > 0 {
		add(Requests, "second", Configured, p.RequestsPerSecond, 1-l.Spacing.level(now), l.Spacing.wait(now, 1))
	}
	if p.TokensPerMinute > 0 {
		add(Tokens, "minute", Configured, float64(p.TokensPerMinute), l.Minute.Total, l.Minute.fallsTo(now, 0))
	}
	if p.TokensPerMonth > 0 {
		add(Tokens, "month", Configured, float64(p.TokensPerMonth), float64(l.Month.Tokens), l.Month.End.Sub(now))
	}
	if p.MaxConcurrent > 0 {
		add(Concurrency, "", Configured, float64(p.MaxConcurrent), float64(l.Load.Calls), 0)
	}
	return levels
}

func (g *Gate) status() Status {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := g.now()
	s := Status{Key: g.key, Totals: g.totals, Levels: g.ledger.Levels(now, g.policy), Queued: g.queue.len()}
	s.InFlight, s.MonthTokens = g.ownLoad().Calls, g.ledger.Month.Tokens
	if g.ledger.Pause.Until.After(now) {
		s.PausedUntil = g.ledger.Pause.Until.Round(0)
	}
	return s
}

// A Snapshot is the state of a registry.
type Snapshot struct {
	Quotas      []Status
	Budget      *Level // nil without one
	MonthTokens int64
	StoreErr    error
}

// Snapshot reports on every quota that the registry holds, in no order.
func (r *Registry) Snapshot() Snapshot {
	gates := r.all()
	s := Snapshot{MonthTokens: r.spend.sum(time.Now()), StoreErr: r.health.current()}
	for _, g := range gates {
		s.Quotas = append(s.Quotas, g.status())
	}
	if r.budget != nil {
		budget := r.budget.status()
		s.Budget, s.MonthTokens = &budget.Levels[0], max(s.MonthTokens, budget.MonthTokens)
	}
	return s
}
