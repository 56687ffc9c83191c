package ledger

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

// A limit of 60,000 a minute gives back 1,000 a second.
const limit = 60_000

func left(resource string, limit, remaining int64) Reading {
	return Reading{Resource: resource, Window: time.Minute, Limit: limit, Remaining: remaining}
}

func served(readings ...Reading) Answer { return Answer{Outcome: Served, Readings: readings} }

func limitedBy(r Reading) Answer { return Answer{Outcome: Limited, Readings: []Reading{r}} }

// call sends a at one second, and has it answered at another.
func (l *Ledger) call(sent, answered float64, a Attempt, answer Answer) {
	answer.Cost, answer.Date = a.Cost, at(answered).Truncate(time.Second)
	a = l.Admit(at(sent), defaults, a)
	l.Observe(at(answered), defaults, a, answer)
	l.Settle(at(answered), defaults, a, answer, a.Cost)
}

// spent returns a ledger whose tokens all went in the first minute, to a call that took so many seconds.
func spent(took float64) *Ledger {
	var l Ledger
	l.call(0, took, costs(limit), served(left(Tokens, limit, 0)))
	return &l
}

func queued(prompt, spread int64, behind ...int64) Attempt {
	a := Attempt{Estimate: Estimate{Prompt: prompt, Spread: spread, Cost: prompt}, Queued: true}
	for _, tokens := range behind {
		a.Behind = append(a.Behind, costs(tokens).Estimate)
	}
	return a
}

func (a Attempt) with(change func(*Attempt)) Attempt {
	change(&a)
	return a
}

func assertWait(t *testing.T, seconds float64, d Decision, name string) {
	t.Helper()
	assert.InDelta(t, seconds, d.Wait.Seconds(), 0.01, name)
}

func TestAPromptWaitsToFit(t *testing.T) {
	refused := func(resource string) Attempt {
		return queued(10_000, 1000).with(func(a *Attempt) { a.Shortfall = Shortfall{resource, 11_999} })
	}
	for name, c := range map[string]struct {
		attempt Attempt
		policy  Policy
		want    float64
	}{
		"of known size":               {attempt: queued(10_000, 0), want: 10},
		"with a margin for its doubt": {attempt: queued(10_000, 1000), want: 10 + marginSigmas},
		"alone, only until it may":    {attempt: queued(10_000, 1000).with(func(a *Attempt) { a.Queued = false }), want: 10 - marginSigmas},
		"a giant drains no quota":     {attempt: queued(45_000, 10_000), want: 50},
		"beyond the limit":            {attempt: queued(100_000, 10_000), want: 0},
		"perhaps beyond the limit":    {attempt: queued(70_000, 10_000), want: 60},
		"shown larger by a 429":       {attempt: refused(Tokens), want: 14},
		"refused by another limit":    {attempt: refused(Requests), want: 10 + marginSigmas},

		"for the next to go too":        {attempt: queued(10_000, 0, 15_000), want: 15},
		"for the largest of a group":    {attempt: queued(10_000, 0, 5000, 20_000, 8000), want: 20},
		"not for one far larger":        {attempt: queued(10_000, 0, 25_000), want: 10},
		"unless that spares many":       {attempt: queued(10_000, 0, 25_000, 1000), want: 25},
		"not for one beyond the limit":  {attempt: queued(40_000, 0, 61_000), want: 40},
		"not for more than could go":    {attempt: queued(31_000, 0, 31_000, 40_000), want: 31},
		"not for one that has no slot":  {queued(10_000, 0, 15_000), Policy{MaxConcurrent: 1}, 10},
		"nor for one that a rate holds": {queued(10_000, 0, 15_000), Policy{RequestsPerSecond: 0.1}, 10},
	} {
		assertWait(t, c.want, spent(2).Check(at(60), c.policy, c.attempt), name)
	}
}

func TestAMarginForDoubtIsOnlyForAQueue(t *testing.T) {
	l, a := spent(2), queued(10_000, 1000)
	l.Admit(at(60), defaults, queued(0, 0))
	assertWait(t, 10+marginSigmas, l.Check(at(60), defaults, a), "in a queue")
	a.Queued = false
	assertWait(t, 10, l.Check(at(60), defaults, a), "with none")
}

func TestCallsInFlightMustFitWhenTheyEnd(t *testing.T) {
	for name, c := range map[string]struct {
		took, now float64
		inFlight  int64
		want      float64
	}{
		"they fit":                              {2, 120, 60_000, 0},
		"they do not":                           {2, 120, 63_000, UntilWoken.Seconds()},
		"they will, as they are slow":           {30, 120, 89_000, 0},
		"they fit the pace, if not the count":   {2, 90, 60_000, 0},
		"they will once the pace has caught up": {30, 75, 85_000, 10},
	} {
		l := spent(c.took)
		l.Admit(at(c.now), defaults, costs(c.inFlight).with(func(a *Attempt) { a.Prompt, a.Least = 1, 0 }))
		assertWait(t, c.want, l.Check(at(c.now), defaults, queued(1, 0).with(func(a *Attempt) { a.Queued = false })), name)
	}
}

func TestAPromptBeyondTheLimitHoldsNothing(t *testing.T) {
	l := spent(2)
	giant := l.Admit(at(90), defaults, costs(200_000))
	assert.True(t, l.Check(at(90), defaults, costs(10)).Goes())
	l.Observe(at(90), defaults, giant, Answer{})
	l.Settle(at(90), defaults, giant, Answer{}, 0)
	assert.True(t, l.Check(at(90), defaults, costs(10)).Goes())
	assert.Zero(t, l.Load)
}

// usedUp returns a ledger that has sent so many of 60 requests, all in the first second.
func usedUp(requests int64) *Ledger {
	var l Ledger
	for i := range requests {
		l.call(0, 0, Attempt{}, served(left(Requests, 60, 59-i)))
	}
	return &l
}

func TestPredictedRoomIsTakenInSingleFile(t *testing.T) {
	l, a := usedUp(60), Attempt{Queued: true}
	assertWait(t, 50, l.Check(at(10), defaults, a), "until the reset")
	first := l.Admit(at(60), defaults, a)
	assertWait(t, 1.0/predictedSpeedup, l.Check(at(60), defaults, a), "while it is a prediction")
	l.Observe(at(60.01), defaults, first, served(left(Requests, 60, 59)))
	assertWait(t, 0, l.Check(at(60.01), defaults, a), "once it is confirmed")
}

func TestAGroupFollowsItsFirstCall(t *testing.T) {
	for took, want := range map[float64]float64{1: 0, 5: 0.2} {
		l, a := spent(took), queued(1000, 0)
		l.call(61-took, 61, queued(0, 0), served(left(Tokens, limit, 1000))) // the count is seen to fade
		l.Predictor.Meters[0].Usual = 1000
		l.Admit(at(90), defaults, a)
		assertWait(t, want, l.Check(at(90), defaults, a), "the second")
		l.Admit(at(90+want), defaults, a)
		assertWait(t, 0, l.Check(at(90+want), defaults, a), "the third")
	}
}

func TestOtherProgramsAreLeftTheirShare(t *testing.T) {
	wait := func(own int64) time.Duration {
		var l Ledger
		l.call(0, 2, queued(own, 0), served(left(Tokens, limit, 0)))
		return l.Check(at(60), defaults, queued(10_000, 0)).Wait
	}
	assert.Equal(t, 10*time.Second, wait(limit))
	assert.Equal(t, 10*time.Second, wait(limit-limit/20), "a little is taken for our own error")
	assert.Greater(t, wait(limit/2), 20*time.Second)
}

func TestPagesAreWeighedByTheUsualCall(t *testing.T) {
	var l Ledger
	pages := left("ocr-pages", 600, 0)
	pages.Cost = 100
	l.call(0, 2, Attempt{}, served(pages))
	d := l.Check(at(60), defaults, Attempt{Queued: true})
	assertWait(t, 10, d, "for 100 pages")
	assert.Equal(t, "ocr-pages per minute", d.Limit)
}

func TestAForecastErrsShort(t *testing.T) {
	for name, c := range map[string]struct {
		ledger  *Ledger
		attempt Attempt
		ahead   Backlog
		want    float64
	}{
		"requests that fit":        {usedUp(30), Attempt{}, Backlog{Attempts: 29}, 0},
		"one more":                 {usedUp(30), Attempt{}, Backlog{Attempts: 30}, 50},
		"a window's worth more":    {usedUp(30), Attempt{}, Backlog{Attempts: 90}, 110},
		"tokens may yet reset":     {spent(2), costs(10_000), Backlog{}, 50},
		"half of those ahead":      {spent(2), costs(10_000), Backlog{Tokens: 4 * limit}, 110},
		"a prompt that never fits": {spent(2), costs(200_000), Backlog{}, 0},
	} {
		assertWait(t, c.want, c.ledger.Forecast(at(10), defaults, c.attempt, c.ahead), name)
	}
}

func TestWeMakeWayForNoMoreThanWeSpend(t *testing.T) {
	for name, c := range map[string]struct{ foreign, wantRate, wantBesideTen float64 }{
		"a light program":  {foreign: 15, wantRate: 0.25, wantBesideTen: 15},
		"an equal one":     {foreign: 30, wantRate: 0.5, wantBesideTen: 20},
		"a greedy program": {foreign: 150, wantRate: 0.5, wantBesideTen: 20},
	} {
		m := &meter{Own: 30, Foreign: c.foreign}
		assert.InDelta(t, c.wantRate, m.foreignRate(), 1e-9, name)
		assert.InDelta(t, c.wantBesideTen, m.withForeign(10), 1e-9, name)
	}
}
