package replica

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A clock gives the two times that accounts run on. The zero value is this
// machine's. With a store both follow the store's clock, but not its jumps.
type clock struct {
	setAt    time.Time     // on this machine; zero until a store has answered
	steady   time.Time     // the ledger's time at setAt
	calendar time.Duration // the month's time less this machine's
}

// maxDrift is more than a round trip or two clocks' rates can explain.
const maxDrift = 5 * time.Second

// now is for the ledger: it never jumps, and need not be the right date.
func (c clock) now() time.Time {
	if c.setAt.IsZero() {
		return time.Now()
	}
	return c.steady.Add(time.Since(c.setAt))
}

// today is for the month.
func (c clock) today() time.Time { return time.Now().Add(c.calendar) }

// follow returns the clock to use on r, given the store's time, and notes on r
// how far the two are apart. If c is not in use yet, nothing depends on it.
func (c clock) follow(stored time.Time, r *record, inUse bool) clock {
	here := time.Now()
	now, expected, latest := stored.Add(r.ClockOffset), c.now().Round(0), r.lastWritten()
	// A jump is undone, unless another replica has already written after it.
	if inUse && now.Sub(expected).Abs() > maxDrift {
		now = expected
	}
	if now.Before(latest) {
		now = latest
	}
	r.ClockOffset = now.Sub(stored)

	// Of two calendars that disagree, the store's is believed only if the month bears it out.
	calendar, left := stored.Sub(here.Round(0)), r.Ledger.Month.End.Sub(stored)
	if calendar.Abs() > ledger.Day && (left <= 0 || left > 31*ledger.Day) {
		calendar = 0
	}
	return clock{setAt: here, steady: now.UTC(), calendar: calendar}
}
