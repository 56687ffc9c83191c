package replica

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A clock gives the two times that accounts run on: a steady one for the ledger, and the date for
// the month. The zero value is this machine's. With a store, both follow its clock, but not its jumps.
type clock struct {
	setAt      time.Time     // on this machine; zero until a store has answered
	steady     time.Time     // the ledger's time at setAt
	dateOffset time.Duration // the month's time less this machine's
}

// maxDrift is more than a round trip or two clocks' rates can explain.
const maxDrift = 5 * time.Second

func (c clock) isSet() bool { return !c.setAt.IsZero() }

// now is for the ledger: it never jumps, and need not be the right date.
func (c clock) now() time.Time { return c.nowAt(time.Now()) }

func (c clock) nowAt(machineNow time.Time) time.Time {
	if !c.isSet() {
		return machineNow
	}
	return c.steady.Add(machineNow.Sub(c.setAt))
}

// today is for the month.
func (c clock) today() time.Time { return c.todayAt(time.Now()) }

func (c clock) todayAt(machineNow time.Time) time.Time { return machineNow.Add(c.dateOffset) }

// follow returns the clock to use on r, given the store's time.
// Until c is in use nothing depends on it, so it may be set to any time.
func (c clock) follow(storeNow time.Time, r *record, inUse bool) clock {
	machineNow := time.Now()
	steady := storeNow.Add(r.ClockOffset)

	// A jump is undone, unless another replica has already written after it.
	expected := c.now().Round(0)
	if inUse && steady.Sub(expected).Abs() > maxDrift {
		steady = expected
	}
	if written := r.lastWritten(); steady.Before(written) {
		steady = written
	}
	return clock{
		setAt:      machineNow,
		steady:     steady.UTC(),
		dateOffset: dateOffset(machineNow.Round(0), steady, storeNow, r.Ledger.Month),
	}
}

// dateOffset decides which clock tells the date, and returns how far that one is from this machine's.
func dateOffset(machineNow, steady, storeNow time.Time, month ledger.Month) time.Duration {
	// The steady time is best, since it keeps replicas in one month through a jump.
	if offset := steady.Sub(machineNow); offset.Abs() <= ledger.Day {
		start := startOf(month)
		endsEarly := machineNow.Before(month.End) && !steady.Before(month.End)
		beganEarly := machineNow.Before(start) && storeNow.Before(start) && !steady.Before(start)
		if endsEarly || beganEarly {
			return 0 // The month changes only when both clocks agree.
		}
		return offset
	}

	// If the store's time is far off too, it is believed only if the stored month bears it out.
	offset := storeNow.Sub(machineNow)
	left := month.End.Sub(storeNow)
	fitsMonth := 0 < left && left <= 31*ledger.Day
	if offset.Abs() > ledger.Day && !fitsMonth {
		return 0
	}
	return offset
}
