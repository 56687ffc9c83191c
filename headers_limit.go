package mistralrate

import (
	"cmp"
	"strconv"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A limitText holds the fields of one limit, as they were sent. A field is empty if it was not.
type limitText struct {
	limitName
	limit     string
	remaining string
	reset     string
	period    string // the window in seconds, if a value gives it and not the name
}

// parse reports false unless l has both a limit and what remains of it. A negative limit is none.
func (l limitText) parse(date time.Time) (ledger.Reading, bool) {
	limit := parseCount(l.limit)
	remaining, err := strconv.ParseInt(l.remaining, 10, 64)
	if err != nil || limit < 0 {
		return ledger.Reading{}, false
	}
	r := ledger.Reading{
		Resource:  l.resource,
		Window:    cmp.Or(parsePeriod(l.period), l.window),
		Limit:     limit,
		Remaining: max(0, min(remaining, limit)),
		Restarts:  l.format == liteLLMFormat,
		OnArrival: l.format == liteLLMFormat,
	}
	if remaining < 0 {
		r.Overdraft = -max(remaining, -limit) // One odd reading must not stop calls for long.
	}
	reset := parseReset(l.reset, date)
	if l.format == bucketFormat {
		r.FullIn = timeToFill(r, reset)
	} else if r.Window == 0 || resetFits(reset, r.Window) {
		r.Reset = reset
	}
	return r, true
}

// resetFits reports whether a window could end after reset, which may have been rounded up.
func resetFits(reset, window time.Duration) bool { return reset <= window+time.Second }

// timeToFill is how long the token bucket of r needs to become full. The host has said reset, or nothing if that is zero.
func timeToFill(r ledger.Reading, reset time.Duration) time.Duration {
	if r.Overdraft == 0 {
		return reset
	}
	limitsOwed := 1 + float64(r.Overdraft)/float64(r.Limit)
	if r.Window > 0 { // This is more exact than whole seconds.
		return time.Duration(limitsOwed * float64(r.Window))
	}
	// Only a bucket shows an overdraft in this format, and the usual one fills in a minute.
	return cmp.Or(reset, time.Duration(limitsOwed*float64(time.Minute)))
}
