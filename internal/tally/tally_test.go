package tally

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

var epoch = time.Date(2026, 8, 1, 0, 0, 0, 0, time.UTC)

func at(seconds float64) time.Time { return epoch.Add(Seconds(seconds)) }

func minute(w window) *window {
	w.Length, w.Start = time.Minute, epoch
	return &w
}

// threeSpends has 20 spent at each of the seconds 0, 5 and 10.
func threeSpends() *Log {
	l := &Log{Span: time.Minute}
	for _, second := range []float64{10, 0, 5} {
		l.Spend(at(second), 20)
	}
	return l
}

func TestWaits(t *testing.T) {
	now := at(15)
	fading, full, fixed := minute(window{Current: 10, Previous: 40}), minute(window{Current: 60}), minute(window{Current: 60, Resets: true})
	for name, c := range map[string]struct {
		got  time.Duration
		want float64
	}{
		"already there":            {fading.FallsTo(now, 40), 0},
		"as the last window fades": {fading.FallsTo(now, 30), 15},
		"as this one does":         {full.FallsTo(now, 45), 60},
		"no lower than nothing":    {full.FallsTo(now, -5), 105},
		"at a reset":               {fixed.FallsTo(now, 45), 45},
		"as spends roll off":       {threeSpends().FallsTo(now, 20), 50},

		"a window leaves a rate": {fixed.Leaves(now, 70, 0.5), 25},
		"a log does":             {threeSpends().Leaves(now, 70, 0.5), 23.8}, // less a slot and Blind
		"there is none to leave": {fixed.Leaves(now, 0, 0) + threeSpends().Leaves(now, 0, 0), 0},

		"soonest, if it may yet reset":   {full.Soonest(now, 60, 0, 30), 45},
		"soonest, if it is seen to fade": {minute(window{Current: 60, Fades: true}).Soonest(now, 60, 0, 30), 75 * nearlyAll},
		"soonest, windows ahead":         {fixed.Soonest(now, 60, 130, 1), 165},
		"soonest, spans ahead":           {threeSpends().Soonest(now, 60, 130, 1), 165},
	} {
		assert.InDelta(t, c.want, c.got.Seconds(), 1e-6, name)
	}
}

func TestALogIsBoundedAndRefundsNoMoreThanWasSpent(t *testing.T) {
	l := Log{Span: time.Minute}
	for i := range 10_000 {
		now := at(float64(i) / 50)
		l.Advance(now)
		l.Spend(now, 1)
	}
	assert.LessOrEqual(t, len(l.Entries), logSlots+1)
	before := l.Total
	l.Spend(at(199), -1000)
	l.Spend(at(300), -1000)
	assert.InDelta(t, before-50, l.Total, 0)
}

func TestAReadingMovesTheCountOnlyIfItMust(t *testing.T) {
	for name, c := range map[string]struct {
		remaining            int64
		since, want, foreign float64
	}{
		"as predicted":           {500, 0, 500, 0},
		"others have spent":      {400, 0, 600, 100},
		"less was spent":         {550, 0, 450, 0},
		"taken before our spend": {550, 50, 500, 0},
	} {
		s := Sample{Limit: 1000, Remaining: 500, Window: time.Minute, Sent: epoch, Date: epoch}
		counter := NewCounter(epoch, s, 500, epoch)
		s.Remaining, s.Since = c.remaining, c.since
		assert.InDelta(t, c.foreign, counter.Read(at(1), s, 1), 0, name)
		for _, rule := range counter.candidates() {
			assert.InDelta(t, c.want, rule.Used(at(1)), 0, name)
		}
	}
}

// A law is how much of a spend at one second a server still counts at another.
type law func(spent, now float64) float64

func windowsFrom(start float64, fades bool) law {
	return func(spent, now float64) float64 {
		window := float64(int((now - start) / 60))
		switch age := window - float64(int((spent-start)/60)); {
		case age == 0:
			return 1
		case age == 1 && fades:
			return window + 1 - (now-start)/60
		}
		return 0
	}
}

func TestEveryLawIsLearnt(t *testing.T) {
	const first = 20.0
	for name, c := range map[string]struct {
		law              law
		gradual, trusted bool
		within           float64 // the server's clock is known to a second, and a log is a slot late
	}{
		"calendar fixed":    {windowsFrom(0, false), false, false, 0},
		"calendar weighted": {windowsFrom(0, true), true, true, 300},
		"anchored fixed":    {windowsFrom(first, false), false, false, 0},
		"anchored weighted": {windowsFrom(first, true), true, true, 300},
		"rolling":           {func(spent, now float64) float64 { return float64(1 - min(1, int((now-spent)/60))) }, true, false, 1000},
	} {
		for _, resets := range []bool{false, true} { // whatever is assumed at first
			var (
				counter Counter
				spends  []float64
			)
			for now := first; now < 600; now += 0.7 + float64(len(spends)%7) {
				spends = append(spends, now)
				var used float64
				for _, spent := range spends {
					used += 1000 * c.law(spent, now)
				}
				s := Sample{Limit: 20_000, Remaining: 20_000 - int64(used), Window: time.Minute, Resets: resets, Sent: at(now), Date: at(now).Truncate(time.Second), Alone: true}
				if now == first {
					counter = NewCounter(at(now), s, s.Used(), at(now))
					continue
				}
				counter.Advance(at(now))
				if counter.Spend(at(now), 1000); now > 400 {
					assert.InDelta(t, used, counter.Believed().Used(at(now)), c.within, "%s, at %.1f s", name, now)
				}
				s.Previous = at(spends[len(spends)-2])
				counter.Read(at(now), s, 1000)
			}
			assert.Equal(t, c.gradual, counter.Believed().Gradual(), name)
			assert.Equal(t, c.trusted, counter.Trusted(), name)
			assert.True(t, counter.Sound())
		}
	}
}

func TestAStatedResetIsBelieved(t *testing.T) {
	for name, c := range map[string]struct {
		sample       Sample
		wait, length time.Duration
	}{
		"the window is the longest reset": {Sample{Reset: 30 * time.Second}, 30 * time.Second, 30 * time.Second},
		"nearly a minute is a minute":     {Sample{Reset: 50 * time.Second}, 50 * time.Second, time.Minute},
		"a second sooner is rounding":     {Sample{Reset: 19 * time.Second}, 20 * time.Second, 20 * time.Second},
		"much sooner is not":              {Sample{Reset: 5 * time.Second}, 5 * time.Second, 20 * time.Second},
		"Retry-After gives no length":     {Sample{Reset: 25 * time.Second, Asked: true, Limited: true}, 25 * time.Second, 20 * time.Second},
	} {
		counter := NewCounter(epoch, Sample{Limit: 10, Reset: 20 * time.Second}, 10, epoch)
		c.sample.Limit, c.sample.Sent = 10, epoch
		counter.Read(epoch, c.sample, 1)
		assert.Equal(t, c.wait, counter.Believed().FallsTo(epoch, 0), name)
		assert.Equal(t, c.length, counter.Length(), name)
	}
}
