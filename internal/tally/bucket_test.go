package tally

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestABucketsPeriodIsMeasured(t *testing.T) {
	for name, c := range map[string]struct {
		sample Sample
		want   time.Duration
	}{
		"the server names it":         {Sample{Remaining: 30, FullIn: time.Second, Window: 10 * time.Second}, 10 * time.Second},
		"rounding explains a minute":  {Sample{Remaining: 57, FullIn: 2500 * time.Millisecond}, time.Minute},
		"and so do whole seconds":     {Sample{Remaining: 57, FullIn: 4 * time.Second}, time.Minute},
		"it is shorter than a minute": {Sample{Remaining: 29, FullIn: 5 * time.Second}, 10 * time.Second},
		"it is longer":                {Sample{Remaining: 30, FullIn: 301 * time.Second}, 10 * time.Minute},
	} {
		c.sample.Limit = 60
		counter := NewCounter(epoch, c.sample, c.sample.Used(), epoch)
		assert.Equal(t, c.want, counter.Length(), name)
		assert.True(t, counter.Sound(), name)
	}
}

func TestAnOddReadingAtMostDoublesThePeriodUntilTheNext(t *testing.T) {
	usual := Sample{Limit: 60, Remaining: 10, FullIn: 50 * time.Second, Sent: epoch}
	counter, odd := NewCounter(epoch, usual, 50, epoch), usual
	odd.FullIn = 5 * time.Hour
	counter.Read(epoch, odd, 1)
	assert.Equal(t, 2*time.Minute, counter.Length())
	counter.Read(epoch, usual, 1)
	assert.InDelta(t, 60, counter.Length().Seconds(), 1.5)
}

func TestABucketRefillsSteadily(t *testing.T) {
	counter := NewCounter(epoch, Sample{Limit: 60, Window: time.Minute}, 60, epoch)
	counter.Read(epoch, Sample{Limit: 60, Window: time.Minute, FullIn: 70 * time.Second, Sent: epoch}, 1)
	rule, start := counter.Believed(), epoch.Add(Blind)
	assert.InDelta(t, 70, rule.Used(start), 1e-6, "the overdraft counts")
	assert.InDelta(t, 40, rule.Used(start.Add(30*time.Second)), 1e-6)
	assert.Equal(t, 11*time.Second, rule.FallsTo(start, 59.5), "half a request is of no use")
	assert.Equal(t, 111*time.Second, rule.Soonest(start, 60, 100, 1))
}
