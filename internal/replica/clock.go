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
func (c clock) now() time.Time { return c.nowAt(time.Now()) }

func (c clock) nowAt(here time.Time) time.Time {
	if c.setAt.IsZero() {
		return here
	}
	return c.steady.Add(here.Sub(c.setAt))
}

// today is for the month.
func (c clock) today() time.Time { return c.todayAt(time.Now()) }

func (c clock) todayAt(here time.Time) time.Time { return here.Add(c.calendar) }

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
	return clock{setAt: here, steady: now.UTC(), calendar: calendarOf(here.Round(0), now, stored, r.Ledger.Month)}
}

// calendarOf is how far the month's time is from here. The steady time keeps replicas in
// one month through a jump. If it is far off, the store's is believed only if the month bears it out.
func calendarOf(here, steady, stored time.Time, month ledger.Month) time.Duration {
	if d := steady.Sub(here); d.Abs() <= ledger.Day {
		if here.Before(month.End) && !steady.Before(month.End) {
			return 0 // a month ends only when both clocks agree
		}
		if here.Before(startOf(month)) && stored.Before(startOf(month)) && !steady.Before(startOf(month)) {
			return 0 // a wrong clock has begun the month too early
		}
		return d
	}
	d, left := stored.Sub(here), month.End.Sub(stored)
	if d.Abs() > ledger.Day && (left <= 0 || left > 31*ledger.Day) {
		return 0
	}
	return d
}
