package ledger

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

// tokensLeft is what l predicts to be left of its only limit at that second.
func (l *Ledger) tokensLeft(second float64) float64 {
	return l.Predictor.Limits(at(second))[0].Remaining
}

func TestAStaleReadingGivesNothingBack(t *testing.T) {
	l := spent(2)
	l.call(120, 120.5, costs(20_000), served(left(Tokens, limit, 40_000)))
	l.call(122, 122.5, costs(1000), served(left(Tokens, limit, 59_000))) // It misses the call before.
	assert.InDelta(t, 39_000, l.tokensLeft(123), 1000)

	l.call(123, 123.5, costs(1000), served(left(Tokens, limit, 38_000)))
	assert.Zero(t, l.Predictor.Meters[0].Foreign, "no other program is blamed")

	l.call(130, 130.5, costs(1000), served(left(Tokens, limit, 55_000)))
	assert.InDelta(t, 55_000, l.tokensLeft(131), 0, "a reading that is long after the spend is believed")
}

func TestTheOldMarkIsOneOrTwoPeriodsOld(t *testing.T) {
	period := staleReading.Seconds()
	for _, gap := range []float64{0.1, 0.9 * period, 1.5 * period, 3 * period} {
		var (
			past    pastMarks
			counted mark // holds the second of the last spend
		)
		for second := 100.0; second < 200; second += gap {
			past.advance(at(second), counted)
			if second > 120 {
				assert.LessOrEqual(t, past.Old[kindTokens], second-period+1e-6, gap)
				assert.GreaterOrEqual(t, past.Old[kindTokens], second-2*period-2*gap, gap)
			}
			counted[kindTokens] = second
		}
	}
}

func TestPromptsThatCountOnArrivalAreCountedOnce(t *testing.T) {
	for name, c := range map[string]struct {
		remaining []int64 // what each of four answers shows
		apart     float64 // the seconds between them
		onArrival bool
	}{
		"on arrival":    {[]int64{20_000, 20_000, 20_000, 20_000}, 1, true},
		"on completion": {[]int64{50_000, 40_000, 30_000, 20_000}, 1, false},
		"out of order":  {[]int64{20_000, 30_000, 40_000, 50_000}, 0.01, false},
	} {
		l := spent(2)
		var attempts []Attempt
		for range c.remaining {
			attempts = append(attempts, l.Admit(at(120), defaults, costs(10_000)))
		}
		for i, remaining := range c.remaining {
			answer := Answer{Outcome: Served, Cost: 10_000, Readings: []Reading{left(Tokens, limit, remaining)}}
			l.Observe(at(130+float64(i)*c.apart), defaults, attempts[i], answer)
			l.Settle(at(130+float64(i)*c.apart), defaults, attempts[i], answer, 10_000)
		}
		assert.InDelta(t, 20_000, l.tokensLeft(134), 0, name)
		assert.Zero(t, l.Predictor.Meters[0].Foreign, name)

		l.Admit(at(134), defaults, costs(15_000))
		assert.Equal(t, !c.onArrival, l.Check(at(134), defaults, costs(15_000)).Goes(), "%s: whether a prompt may go beside one that fills the limit", name)
	}
}

func TestA429IsBelievedInFullBesideCallsInFlight(t *testing.T) {
	l := spent(2)
	l.Admit(at(120), defaults, costs(50_000))
	l.call(121, 121, costs(20_000), limitedBy(left(Tokens, limit, 15_000)))
	assert.InDelta(t, 15_000, l.tokensLeft(121), 0)
}
