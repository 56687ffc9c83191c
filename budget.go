package mistralrate

import (
	"errors"
	"math"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/ledger"
)

// Limits are ceilings on one model's quota, on top of those learnt from the
// server: the lower wins. A zero field is no ceiling.
type Limits struct {
	// RequestsPerSecond spaces attempts evenly, retries included. It may be below 1.
	RequestsPerSecond float64
	// TokensPerMinute bounds the tokens of the calls sent in any 60 seconds,
	// as far as their estimates hold.
	TokensPerMinute int64
	// TokensPerMonth bounds the tokens of a calendar month (UTC).
	TokensPerMonth int64
	// MaxConcurrent bounds the calls in flight, each until its body ends.
	MaxConcurrent int
}

// FreeTier returns a free plan's limits as a widely used guide gave them in
// February 2026, which allow one call in 30 seconds. Mistral publishes none,
// and most users need none.
func FreeTier() Limits {
	return Limits{RequestsPerSecond: 2.0 / 60, TokensPerMinute: 500_000, TokensPerMonth: 1_000_000_000}
}

// ProductionTier returns a paid plan's limits, from the same guide as [FreeTier].
func ProductionTier() Limits {
	return Limits{RequestsPerSecond: 120.0 / 60, TokensPerMinute: 1_000_000, TokensPerMonth: 10_000_000_000}
}

func (l Limits) validate() error {
	rate := l.RequestsPerSecond
	return errors.Join(
		check(rate >= 0 && !math.IsInf(rate, 0), "RequestsPerSecond %v is negative or not finite", rate),
		check(l.TokensPerMinute >= 0, "TokensPerMinute %d is negative", l.TokensPerMinute),
		check(l.TokensPerMonth >= 0, "TokensPerMonth %d is negative", l.TokensPerMonth),
		check(l.MaxConcurrent >= 0, "MaxConcurrent %d is negative", l.MaxConcurrent),
	)
}

// WithLimits sets ceilings for each model. By default there are none.
func WithLimits(l Limits) Option {
	return Option{name: "WithLimits", usedBy: throttleLayer, live: true, apply: func(c *config) error {
		c.limits.eachModel = l
		c.names.CapsMonths = l.TokensPerMonth > 0
		return l.validate()
	}}
}

// WithModelLimits sets one model's ceilings, in place of those of [WithLimits].
func WithModelLimits(model string, l Limits) Option {
	return Option{name: "WithModelLimits", usedBy: throttleLayer, live: true, apply: func(c *config) error {
		c.limits.byModel[model] = l
		c.names.Limited.Add(model)
		return errors.Join(check(model != "", "the model is empty"), l.validate())
	}}
}

// WithMonthlyBudget caps the tokens of a calendar month (UTC) across all
// models and keys. Zero, the default, is no cap.
func WithMonthlyBudget(tokens int64) Option {
	return Option{name: "WithMonthlyBudget", usedBy: throttleLayer, live: true, apply: func(c *config) error {
		c.limits.monthlyBudget = tokens
		return check(tokens >= 0, "%d is negative", tokens)
	}}
}

// limitSettings are all the ceilings that the user has set.
type limitSettings struct {
	eachModel     Limits
	byModel       map[string]Limits // in place of eachModel
	monthlyBudget int64
}

// policies returns policyOf in the form that a registry takes.
func (s limitSettings) policies(backoff breaker.Backoff) func(model string) ledger.Policy {
	return func(model string) ledger.Policy { return s.policyOf(model, backoff) }
}

// policyOf returns the configuration of one model's quota.
func (s limitSettings) policyOf(model string, backoff breaker.Backoff) ledger.Policy {
	l, ok := s.byModel[model]
	if !ok {
		l = s.eachModel
	}
	return ledger.Policy{
		RequestsPerSecond: l.RequestsPerSecond,
		TokensPerMinute:   l.TokensPerMinute,
		TokensPerMonth:    l.TokensPerMonth,
		MaxConcurrent:     l.MaxConcurrent,
		Backoff:           backoff,
	}
}
