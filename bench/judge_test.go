package bench

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate/internal/sim"
)

// A client is clearly better only beyond these margins, which leave room for luck.
const (
	lossMargin      = 4 // calls, at least
	lossMarginShare = 5 // percent of the good calls
	jobFactor       = 1.5
	jobMargin       = 90 * time.Second
	latencyFactor   = 2
	latencyMargin   = 3 * time.Second
)

// advantage says how other is clearly better than ours, or returns "". Speed
// counts only if other loses no more calls, since giving up is always quick.
func advantage(pool bool, ours, other sim.Outcome) string {
	ourTotal := totalOf(ours)
	otherLost := totalOf(other).lost
	if ourTotal.lost-otherLost > max(lossMargin, ourTotal.calls*lossMarginShare/100) {
		return fmt.Sprintf("loses %d, not %d", otherLost, ourTotal.lost)
	}
	if otherLost > ourTotal.lost {
		return ""
	}
	if pool {
		return quickerJob(jobTime(ours), jobTime(other))
	}
	return quickerAnswers(latency(ours, other), latency(other, ours))
}

func quickerJob(ours, other time.Duration) string {
	if ours.Seconds() <= jobFactor*other.Seconds()+jobMargin.Seconds() {
		return ""
	}
	return fmt.Sprintf("is done in %.0f s, not %.0f", other.Seconds(), ours.Seconds())
}

func quickerAnswers(ours, other time.Duration) string {
	if ours <= latencyFactor*other+latencyMargin {
		return ""
	}
	return fmt.Sprintf("answers in %.1f s, not %.1f", other.Seconds(), ours.Seconds())
}

// jobTime is when the last call ended, served or not.
func jobTime(o sim.Outcome) (last time.Duration) {
	for _, c := range o.Calls {
		last = max(last, c.Ended)
	}
	return last
}

// latency is the mean time that o took over the calls that both it and other had served.
func latency(o, other sim.Outcome) time.Duration {
	var sum, calls time.Duration
	for i, c := range o.Calls {
		if c.Served && other.Calls[i].Served {
			sum += c.Ended - c.Began
			calls++
		}
	}
	return sum / max(1, calls)
}

func TestAdvantage(t *testing.T) {
	// Of 200 calls that each take as long, the first are lost.
	outcome := func(lost int, each time.Duration) (o sim.Outcome) {
		for i := range 200 {
			o.Calls = append(o.Calls, sim.Ending{Served: i >= lost, Ended: each})
		}
		return o
	}
	badInputs := outcome(50, time.Second)
	for i := range 50 {
		badInputs.Calls[i].Bad = true
	}
	for name, c := range map[string]struct {
		pool        bool
		ours, other sim.Outcome
		want        string
	}{
		"fewer losses, however slowly": {true, outcome(11, time.Second), outcome(0, time.Hour), "loses 0, not 11"},
		"losses within the margin":     {true, outcome(10, time.Second), outcome(0, time.Second), ""},
		"bad inputs are no loss":       {true, badInputs, outcome(0, time.Second), ""},
		"a quicker job":                {true, outcome(0, 241*time.Second), outcome(0, 100*time.Second), "is done in 100 s, not 241"},
		"a job within the margin":      {true, outcome(0, 240*time.Second), outcome(0, 100*time.Second), ""},
		"quicker answers":              {false, outcome(0, 6*time.Second), outcome(0, time.Second), "answers in 1.0 s, not 6.0"},
		"answers within the margin":    {false, outcome(0, 5*time.Second), outcome(0, time.Second), ""},
		"quicker by giving up":         {true, outcome(0, time.Hour), outcome(1, time.Second), ""},
	} {
		assert.Equal(t, c.want, advantage(c.pool, c.ours, c.other), name)
	}
}
