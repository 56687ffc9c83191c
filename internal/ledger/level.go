package ledger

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

// A Level is the state of one limit, for people to read.
type Level struct {
	Resource  string
	Window    string
	Source    string
	Limit     float64
	Remaining float64
	FullIn    time.Duration
}

func newLevel(resource, window, source string, limit, used float64, fullIn time.Duration) Level {
	if used == 0 {
		return Level{resource, window, source, limit, limit, 0}
	}
	return Level{resource, window, source, limit, math.Floor(max(0, limit-used) + 1e-6), fullIn}
}

// Levels lists every limit of the quota. The caller supplies the month's level, which is kept outside the ledger.
func (l *Ledger) Levels(now time.Time, p Policy, month Level) []Level {
	l.advance(now, p)
	levels, c := l.Predictor.levels(now), &l.Ceilings
	if p.RequestsPerSecond > 0 {
		levels = append(levels, newLevel(Requests, "second", Configured, p.RequestsPerSecond, 1-c.Spacing.level(now), c.Spacing.wait(now, 1)))
	}
	if p.TokensPerMinute > 0 {
		levels = append(levels, newLevel(Tokens, "minute", Configured, float64(p.TokensPerMinute), c.Minute.Total, c.Minute.FallsTo(now, 0)))
	}
	if p.TokensPerMonth > 0 {
		levels = append(levels, month)
	}
	if p.MaxConcurrent > 0 {
		levels = append(levels, newLevel(Concurrency, "", Configured, float64(p.MaxConcurrent), float64(l.Load.Calls), 0))
	}
	return levels
}
