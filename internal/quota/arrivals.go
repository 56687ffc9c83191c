package quota

import (
	"math"
	"time"
)

// arrivals measures how fast attempts have come in the last few seconds.
type arrivals struct {
	perSecond float64 // as of at
	at        time.Time
}

const arrivalsMemory = 5 * time.Second

func (a *arrivals) rate(now time.Time) float64 {
	return a.perSecond * math.Exp(-now.Sub(a.at).Seconds()/arrivalsMemory.Seconds())
}

func (a *arrivals) add(now time.Time) {
	a.perSecond = a.rate(now) + 1/arrivalsMemory.Seconds()
	a.at = now
}

// callers is the most attempts that have been queued or in flight together in the last
// minute. The count of the moment would miss the workers who are between two calls.
type callers struct {
	most int
	at   time.Time
}

func (c *callers) note(now time.Time, present int) {
	if present >= c.most || now.Sub(c.at) > time.Minute {
		*c = callers{most: present, at: now}
	}
}
