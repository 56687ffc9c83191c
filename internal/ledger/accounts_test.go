package ledger

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

var defaults = Policy{MinPause: time.Second, MaxPause: time.Minute}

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
	refused, waits := Decision{Refusal: MonthSpent, Limit: "x", Wait: 31 * Day}, Decision{Limit: "x", Wait: reservationPatience}
	for name, c := range map[string]struct {
		spent, reserved int64
		attempt         Attempt
		want            Decision
	}{
		"it fits":                      {500, 400, costs(100), Decision{}},
		"not beside those in flight":   {500, 401, costs(100), waits},
		"but not for ever":             {500, 500, Attempt{Billed: true, Held: reservationPatience}, Decision{}},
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

// A try is an attempt that is sent at some second, and answered a tenth of one later.
type try struct {
	at     float64
	resend bool
	answer Answer
}

func tries(n int, t try) (all []try) {
	for range n {
		all = append(all, t)
		t.at += 0.2
	}
	return all
}

func TestPause(t *testing.T) {
	var (
		served, limited, failed = Answer{Outcome: Served}, Answer{Outcome: Limited, Spent: -1}, Answer{Outcome: Failed}
		outage                  = tries(runLength, try{answer: failed})
		after                   = func(more ...try) []try { return append(outage[:runLength:runLength], more...) }
	)
	for name, c := range map[string]struct {
		tries         []try
		first, resend time.Duration // what each waits, at the last answer
		cause         Cause
	}{
		"a quota's 429":           {tries(1, try{answer: limited}), time.Second, time.Second, QuotaSpent},
		"five in a row":           {tries(5, try{answer: limited}), 31 * time.Second, 31 * time.Second, QuotaSpent},
		"Retry-After":             {tries(1, try{answer: Answer{Outcome: Busy, RetryAfter: time.Minute}}), time.Minute, time.Minute, Capacity},
		"closed":                  {tries(1, try{answer: Answer{Outcome: Closed}}), time.Minute, time.Minute, QuotaSpent},
		"a few failures":          {outage[1:], 0, 0, ""},
		"a run":                   {outage, 475 * time.Millisecond, 475 * time.Millisecond, Outage},
		"a run of resends":        {tries(runLength, try{resend: true, answer: failed}), 0, 475 * time.Millisecond, Outage},
		"the same bad inputs":     {tries(30, try{resend: true, answer: Answer{Outcome: Failed, BlamesInput: true}}), 0, 0, ""},
		"a run that is broken":    {append(outage[:6:6], append([]try{{at: 1.15, answer: served}}, outage[6:]...)...), 0, 0, ""},
		"probes that fail":        {after(try{10, false, failed}, try{20, false, failed}, try{40, false, failed}), 7900 * time.Millisecond, 7900 * time.Millisecond, Outage},
		"a resend that probes":    {after(try{10, true, failed}), 0, 2425 * time.Millisecond, Outage},
		"a probe that is served":  {after(try{10, false, served}), 0, 0, ""},
		"a probe that is no news": {after(try{10, false, Answer{}}), 0, 0, Outage},
		"a 429 during an outage":  {after(try{10, false, limited}), time.Second, time.Second, QuotaSpent},
		"minutes of 500s":         {after(try{300, false, Answer{Outcome: Failed, BlamesInput: true}}), time.Second / 4, time.Second / 4, Outage},
	} {
		t.Run(name, func(t *testing.T) {
			var (
				p   Pause
				now time.Time
			)
			for _, try := range c.tries {
				a := Attempt{Resend: try.resend, sent: at(try.at)}
				a.turn, now = p.admit(a.sent, a), a.sent.Add(time.Second/10)
				p.observe(now, defaults, a, try.answer)
			}
			assert.Equal(t, c.first, p.check(now, Attempt{}).Wait)
			assert.Equal(t, c.resend, p.check(now, Attempt{Resend: true}).Wait)
			assert.Equal(t, c.cause, p.Cause)
		})
	}
}

func TestASuspectSaysNothingOfTheServer(t *testing.T) {
	suspect := Attempt{Resend: true, Suspect: true}
	after := func(a Attempt, answer Answer) *Pause {
		var p Pause
		for range runLength {
			a.sent, a.turn = at(1), p.admit(at(1), a)
			p.observe(at(1), defaults, a, answer)
		}
		return &p
	}
	assert.Zero(t, after(suspect, Answer{Outcome: Failed}).Strikes)
	assert.Positive(t, after(suspect, Answer{Outcome: Limited, Spent: -1}).Strikes)
	assert.Positive(t, after(suspect, Answer{Outcome: Failed, RetryAfter: time.Second}).Strikes)
	assert.True(t, after(Attempt{Resend: true}, Answer{Outcome: Failed}).check(at(1), suspect).Goes())
	assert.False(t, after(Attempt{}, Answer{Outcome: Failed}).check(at(1), suspect).Goes(), "it is held once first attempts are")
	assert.False(t, after(Attempt{}, Answer{Outcome: Failed}).admit(at(9), suspect).probe)
}

func TestAProbeThatLeavesAsThePauseBeginsIsHeard(t *testing.T) {
	p := Pause{Began: epoch, Strikes: 1, Inferred: true, Run: Run{Since: epoch}}
	a := Attempt{sent: epoch}
	a.turn = p.admit(epoch, a)
	p.observe(at(1), defaults, a, Answer{Outcome: Failed})
	assert.True(t, p.admit(at(9), Attempt{Resend: true}).probe, "its failure was taken for silence")
}

func TestASilentProbeIsTakenToBeServed(t *testing.T) {
	for took, want := range map[time.Duration]time.Duration{time.Second: 5 * time.Second, 4 * time.Second: 8 * time.Second, time.Minute: 10 * time.Second} {
		p := Pause{Strikes: 1, Run: Run{Took: took}}
		assert.True(t, p.admit(epoch, Attempt{}).probe)
		assert.Equal(t, Decision{Wait: want, Limit: "probe"}, p.check(epoch, Attempt{}))
	}
}

func TestFailuresAmongAttemptsUnderWayAreNoOutage(t *testing.T) {
	var p Pause
	for i := range 100 {
		a := Attempt{sent: at(float64(i))}
		if a.turn = p.admit(a.sent, a); i%3 != 0 {
			p.observe(a.sent, defaults, a, Answer{Outcome: Busy})
		}
	}
	assert.Zero(t, p.Strikes)
}
