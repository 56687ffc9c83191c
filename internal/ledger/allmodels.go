package ledger

import "time"

// OtherModels describes the calls that an attempt's account makes to its other models, in this process.
type OtherModels struct {
	LastSecond int // sent in the last second, and not refused
	InFlight   int
	GoFirst    bool // one of them has waited longer for a limit that all share
}

func (o OtherModels) idle() bool { return o.LastSecond == 0 && o.InFlight == 0 }

// sharedCaps are for hidden limits that may count the calls to all models together.
type sharedCaps struct {
	InFlight  adaptiveCap `json:"in_flight,omitzero"`
	PerSecond adaptiveCap `json:"per_second,omitzero"`
}

// usage is what an account's calls take of a limit in flight, and of a limit per second.
type usage struct{ inFlight, lastSecond int }

// sharedPoll is how often a queue asks again, since nothing wakes it when another model's call ends.
const sharedPoll = 100 * time.Millisecond

func (c *sharedCaps) expire(now time.Time) {
	c.InFlight.expire(now)
	c.PerSecond.expire(now)
}

func (c *sharedCaps) check(now time.Time, used usage, others OtherModels) Decision {
	wait := max(c.InFlight.waitForSlot(now, used.inFlight), c.PerSecond.waitForSlot(now, used.lastSecond))
	if others.GoFirst {
		wait = sharedPoll
	}
	if wait <= 0 {
		return Decision{}
	}
	return Decision{Wait: min(wait, sharedPoll), Limit: "inferred limit for all models", Resource: Requests, ForAllModels: true}
}

func (c *sharedCaps) take(now time.Time, used usage) {
	c.InFlight.takeSlot(now, used.inFlight, inFlightTrial)
	c.PerSecond.takeSlot(now, used.lastSecond, aSecond.trial)
}

// putBack undoes the raise whose room an attempt has used, and reports whether there was one.
func (c *sharedCaps) putBack(now time.Time, used usage) bool {
	return c.PerSecond.putBackIfOnTrial(now, used.lastSecond, aSecond.trial) ||
		c.InFlight.putBackIfOnTrial(now, used.inFlight, inFlightTrial)
}

func (c *sharedCaps) set(now time.Time, used usage) {
	c.InFlight.set(now, used.inFlight, inFlightTrial)
	c.PerSecond.set(now, used.lastSecond, aSecond.trial)
}

func (c *sharedCaps) double() {
	c.InFlight.double()
	c.PerSecond.double()
}

func (c *sharedCaps) levels() []Level {
	var levels []Level
	if c.InFlight.isSet() {
		levels = append(levels, newLevel("concurrency of all models", "", Inferred, float64(c.InFlight.Value), 0, 0))
	}
	if c.PerSecond.isSet() {
		levels = append(levels, newLevel("requests to all models", "second", Inferred, float64(c.PerSecond.Value), 0, 0))
	}
	return levels
}
