package ledger

import "time"

// An adaptiveCap is our guess at a limit that no header shows. The zero value caps nothing.
//
// While it holds calls back, it is raised by one, or by a tenth if that is more. Each raise
// that meets no 429 makes the next twice as large. If the server refuses a call that uses the
// new room, the raise is put back, and the wait before the next one doubles.
// A cap that holds nothing back for two minutes is forgotten.
type adaptiveCap struct {
	Value     int       `json:"value,omitempty"`
	Proven    int       `json:"proven,omitempty"`    // the server has accepted this much; the room above it is on trial
	ReachedAt time.Time `json:"reached_at,omitzero"` // when calls last used all of Value

	RaiseAt time.Time     `json:"raise_at,omitzero"` // zero until calls have used all of the last raise
	Backoff time.Duration `json:"backoff,omitempty"` // the wait that followed the last raise to be put back
}

const (
	// maxRaiseBackoff bounds the wait for a raise. Longer meets fewer 429s; shorter finds a higher limit sooner.
	maxRaiseBackoff = time.Minute
	// maxCap is beyond any real limit, and keeps a cap from overflowing.
	maxCap = 1 << 20
	// forgetCapAfter covers a backlog that comes once in each minute's window.
	forgetCapAfter = 2 * time.Minute
)

func (c *adaptiveCap) isSet() bool { return c.Value > 0 }

// set puts the cap at a number that was measured. Zero shows that this is not the limit, and changes nothing.
func (c *adaptiveCap) set(now time.Time, measured int, trial time.Duration) {
	if measured > 0 {
		*c = adaptiveCap{Value: measured, Proven: measured, ReachedAt: now, RaiseAt: now.Add(2 * trial)}
	}
}

// lowerTo corrects a value that has turned out too high.
func (c *adaptiveCap) lowerTo(measured int) {
	c.Value = min(c.Value, max(1, measured))
	c.Proven = min(c.Proven, c.Value)
}

// reached notes that calls are using all of the cap. A raise is on trial for so long from then.
func (c *adaptiveCap) reached(now time.Time, trial time.Duration) {
	c.ReachedAt = now
	if c.RaiseAt.IsZero() {
		c.RaiseAt = now.Add(trial)
	}
}

func (c *adaptiveCap) raiseIfDue(now time.Time) {
	if c.RaiseAt.IsZero() || now.Before(c.RaiseAt) {
		return
	}
	step := max(1, c.Value/10)
	if lastStep := c.Value - c.Proven; lastStep > 0 { // The last raise has passed its trial.
		step = max(step, 2*lastStep)
		c.Backoff = 0
	}
	c.Proven = c.Value
	c.Value = min(c.Value+step, maxCap)
	c.ReachedAt = now
	c.RaiseAt = time.Time{}
}

// onTrial reports whether an attempt that was sent beside so many others used the room of the last raise.
func (c *adaptiveCap) onTrial(others int) bool { return c.Value > c.Proven && others >= c.Proven }

func (c *adaptiveCap) putBack(now time.Time, trial time.Duration) {
	c.Value = c.Proven
	c.Backoff = min(2*max(c.Backoff, 2*trial), maxRaiseBackoff)
	c.RaiseAt = now.Add(c.Backoff)
}

// putBackIfOnTrial takes the 429 of an attempt that was sent beside so many others, and reports whether a raise was put back.
func (c *adaptiveCap) putBackIfOnTrial(now time.Time, others int, trial time.Duration) bool {
	if !c.onTrial(others) {
		return false
	}
	c.putBack(now, trial)
	return true
}

// double is for a cap that does not seem to prevent 429s. If there is a limit after all, it will soon be measured again.
func (c *adaptiveCap) double() {
	c.Value = min(2*c.Value, maxCap)
	c.Proven = c.Value
	c.Backoff = 0
}

func (c *adaptiveCap) expire(now time.Time) {
	if c.isSet() && now.Sub(c.ReachedAt) > forgetCapAfter {
		*c = adaptiveCap{}
	}
}

// waitForSlot is how long until a call may join so many others, unless one of them ends first.
func (c *adaptiveCap) waitForSlot(now time.Time, others int) time.Duration {
	if !c.isSet() || others < c.Value {
		return 0
	}
	return c.RaiseAt.Sub(now)
}

// takeSlot notes a call that joins so many others.
func (c *adaptiveCap) takeSlot(now time.Time, others int, trial time.Duration) {
	if !c.isSet() {
		return
	}
	if others >= c.Value {
		c.raiseIfDue(now)
	}
	if others+1 >= c.Value {
		c.reached(now, trial)
	}
}
