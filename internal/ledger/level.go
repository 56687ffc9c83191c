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
	level := Level{Resource: resource, Window: window, Source: source, Limit: limit, Remaining: limit}
	if used == 0 {
		return level // A limit such as 0.5 a second is not rounded down while all of it is left.
	}
	const floatError = 1e-6
	level.Remaining = math.Floor(max(0, limit-used) + floatError)
	level.FullIn = fullIn
	return level
}

// Levels lists every limit of the quota. The caller supplies the month's level, which is kept outside the ledger.
func (l *Ledger) Levels(now time.Time, p Policy, month Level) []Level {
	l.advance(now, p)
	levels := append(l.Predictor.levels(now), l.Predictor.Hidden.levels(now, l.Load)...)
	if p.RequestsPerSecond > 0 {
		spacing := &l.Ceilings.Spacing
		levels = append(levels, newLevel(Requests, "second", Configured, p.RequestsPerSecond, 1-spacing.level(now), spacing.wait(now, 1)))
	}
	if p.TokensPerMinute > 0 {
		minute := &l.Ceilings.Minute
		levels = append(levels, newLevel(Tokens, "minute", Configured, float64(p.TokensPerMinute), minute.Total, minute.FallsTo(now, 0)))
	}
	if p.TokensPerMonth > 0 {
		levels = append(levels, month)
	}
	if p.MaxConcurrent > 0 {
		levels = append(levels, newLevel(Concurrency, "", Configured, float64(p.MaxConcurrent), float64(l.Load.Calls), 0))
	}
	return levels
}
