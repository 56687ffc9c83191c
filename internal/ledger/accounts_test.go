package ledger

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate/internal/breaker"
)

var defaults = Policy{Backoff: breaker.Backoff{First: time.Second, Longest: time.Minute}}

func at(seconds float64) time.Time { return epoch.Add(time.Duration(seconds * float64(time.Second))) }

func costs(tokens int64) Attempt {
	return Attempt{Estimate: Estimate{Prompt: tokens, Cost: tokens, Least: tokens / 2}, Billed: true}
}

func TestMonthAdvance(t *testing.T) {
	september, october := epoch.AddDate(0, 1, 0), epoch.AddDate(0, 2, 0)
	for name, c := range map[string]struct {
		end, today time.Time
		want       Month
	}{
		"the same month":     {september, september.Add(-1), Month{september, 7}},
		"the next":           {september, september, Month{october, 0}},
		"a clock just slow":  {october, september.Add(-1), Month{october, 7}},
		"dated a year ahead": {september.AddDate(1, 0, 0), epoch, Month{september, 7}},
	} {
		m := Month{c.end, 7}
		m.Advance(c.today)
		assert.Equal(t, c.want, m, name)
	}
}

func TestMonthCheck(t *testing.T) {
	refused, waits := Decision{Refusal: MonthSpent, Limit: "x", Wait: 31 * Day}, Decision{Limit: "x", Wait: maxReservationWait}
	for name, c := range map[string]struct {
		spent, reserved int64
		attempt         Attempt
		want            Decision
	}{
		"it fits":                      {500, 400, costs(100), Decision{}},
		"not beside those in flight":   {500, 401, costs(100), waits},
		"but not for ever":             {500, 500, Attempt{Billed: true, AtHead: maxReservationWait}, Decision{}},
		"only its estimate is too big": {950, 0, costs(100), Decision{}},
		"it cannot fit":                {951, 0, costs(100), refused},
		"no estimate, and none left":   {1000, 0, Attempt{Billed: true}, refused},
		"it is free":                   {2000, 0, Attempt{}, Decision{}},
	} {
		var m Month
		m.Add(epoch, c.spent)
		assert.Equal(t, c.want, m.Check(epoch, 1000, c.reserved, c.attempt, "x"), name)
	}
}

func TestCeilings(t *testing.T) {
	for name, c := range map[string]struct {
		policy                   Policy
		check, forecast, inForce time.Duration
		level                    Level
	}{
		"a rate": {Policy{RequestsPerSecond: 0.1}, 8 * time.Second, 38 * time.Second, 8 * time.Second, Level{Requests, "second", Configured, 0.1, 0, 8 * time.Second}},
		"tokens": {Policy{TokensPerMinute: 1000}, 58 * time.Second, 2 * time.Minute, 58 * time.Second, Level{Tokens, "minute", Configured, 1000, 400, 58 * time.Second}},
		"slots":  {Policy{MaxConcurrent: 1}, UntilWoken, 0, 0, Level{"concurrency", "", Configured, 1, 0, 0}},
	} {
		t.Run(name, func(t *testing.T) {
			var l Ledger
			assert.True(t, l.Check(epoch, c.policy, costs(600)).Goes())
			l.Admit(epoch, c.policy, costs(600))
			assert.InDelta(t, c.check, l.Check(at(2), c.policy, costs(600)).Wait, 10)
			assert.InDelta(t, c.forecast, l.Forecast(at(2), c.policy, costs(600), Backlog{3, 4000}).Wait, 10)
			assert.InDelta(t, c.inForce, l.InForce(at(2), c.policy), 10)
			level := l.Levels(at(2), c.policy, Level{})[0]
			level.FullIn = level.FullIn.Round(time.Millisecond)
			assert.Equal(t, c.level, level)

			var stored Ledger
			stored.Rejoin(at(2), time.Time{}, l)
			assert.InDelta(t, c.inForce, stored.InForce(at(2), c.policy), 10, "after an outage of the store")
		})
	}
}
