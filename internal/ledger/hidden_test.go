package ledger

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/breaker"
)

var bare429 = Answer{Outcome: Limited, Spent: -1}

// inferredLimits maps each inferred limit's resource and window to its size.
func inferredLimits(l *Ledger, seconds float64) map[string]float64 {
	limits := map[string]float64{}
	for _, level := range l.Levels(at(seconds), defaults, Level{}) {
		if level.Source == Inferred {
			limits[level.Resource+"/"+level.Window] = level.Limit
		}
	}
	return limits
}

func TestAColdStartWidensHoweverQuickTheAnswers(t *testing.T) {
	for _, takes := range []time.Duration{10 * time.Millisecond, 150 * time.Millisecond, time.Minute} {
		var (
			h        hiddenLimits
			answerAt []time.Time
		)
		for now := epoch; now.Before(at(2.55)); now = now.Add(time.Millisecond) {
			for len(answerAt) > 0 && !answerAt[0].After(now) {
				answerAt = answerAt[1:]
			}
			for h.check(now, Attempt{}, Load{Unanswered: len(answerAt)}, true).Goes() {
				h.admit(now, Attempt{}, Load{Unanswered: len(answerAt)}, true)
				answerAt = append(answerAt, now.Add(takes))
			}
		}
		assert.InDelta(t, 68, len(answerAt), 8, takes)
	}
}

func TestThree429sInARowSetTheCaps(t *testing.T) {
	var l Ledger
	for range 6 {
		l.Admit(at(0), defaults, Attempt{})
	}
	l.call(0.1, 0.1, Attempt{}, bare429)
	l.call(0.2, 0.2, Attempt{}, bare429)
	assert.Empty(t, inferredLimits(&l, 0.2), "two may be chance")

	l.call(0.3, 0.3, Attempt{}, bare429)
	assert.Equal(t, map[string]float64{"concurrency/": 6, "requests/second": 6}, inferredLimits(&l, 0.3))
	assert.Equal(t, breaker.Serving, l.Breaker.State(at(0.3)), "nothing pauses")
	assert.Equal(t, "inferred concurrency", l.Check(at(0.3), defaults, Attempt{}).Limit)
}

func TestTwo429sInARowChangeNothing(t *testing.T) {
	var l Ledger
	for i := range 200 {
		answer := served()
		if i%5 < 2 {
			answer = bare429
		}
		now := float64(i) / 10
		require.True(t, l.Check(at(now), defaults, Attempt{}).Goes())
		l.call(now, now, Attempt{}, answer)
	}
	assert.Empty(t, inferredLimits(&l, 20))
}

func TestStray429sDoubleTheCaps(t *testing.T) {
	var l Ledger
	l.Predictor.Hidden.InFlight.set(epoch, 5, inFlightTrial)
	for i, want := range []float64{5, 5, 10, 10, 10, 20} {
		l.call(float64(i), float64(i), Attempt{}, served())
		l.call(float64(i), float64(i), Attempt{}, bare429)
		assert.InDelta(t, want, inferredLimits(&l, float64(i))["concurrency/"], 0)
	}
}

func TestALongerWindowPausesTheQuotaAndCapsTheMinute(t *testing.T) {
	var l Ledger
	for i := range 20 {
		l.call(float64(i), float64(i), Attempt{}, served())
	}
	for i := range 3 {
		l.call(float64(21+i), float64(21+i), Attempt{}, bare429)
	}
	assert.Equal(t, breaker.Paused, l.Breaker.State(at(23)))
	assert.Equal(t, map[string]float64{"requests/minute": 20}, inferredLimits(&l, 23))
	assert.Empty(t, inferredLimits(&l, 23+forgetCapAfter.Seconds()+1), "it has held nothing back, so it is forgotten")
}

func TestACapFeelsForTheLimit(t *testing.T) {
	const trial = time.Second
	var c adaptiveCap
	c.set(epoch, 30, trial)
	now := epoch
	// raise waits until a call may join a full cap, and returns how long that took.
	raise := func() time.Duration {
		wait := c.waitForSlot(now, c.Value)
		now = now.Add(wait)
		c.takeSlot(now, c.Value, trial)
		c.takeSlot(now, c.Value-1, trial) // Calls use all of the new room.
		return wait
	}

	assert.Equal(t, 2*trial, raise())
	assert.Equal(t, 33, c.Value)
	assert.Equal(t, trial, raise())
	assert.Equal(t, 39, c.Value, "a raise that held is doubled")
	for _, seconds := range []time.Duration{4, 8, 16, 32, 60, 60} {
		require.True(t, c.onTrial(33))
		c.putBack(now, trial)
		assert.Equal(t, 33, c.Value)
		assert.Equal(t, seconds*time.Second, raise())
	}

	raise()
	c.putBack(now, trial)
	assert.Equal(t, 36, c.Value)
	assert.Equal(t, 4*trial, raise(), "a raise that held has ended the backoff")
}

func TestCountsForgetWhatIsOlderThanAWindow(t *testing.T) {
	var s LastSecond
	s.Add(at(0), 2)
	s.Add(at(0.55), 3)
	s.Add(at(0), -1)
	for _, c := range []struct {
		seconds float64
		want    int
	}{{0.6, 4}, {1.05, 4}, {1.1, 3}, {1.6, 0}, {3600, 0}} {
		assert.Equal(t, c.want, s.Count(at(c.seconds)), "at %v s", c.seconds)
	}
}
