package main

import (
	"slices"
	"time"
)

// A law is one way in which a server may give back what was spent.
type law struct {
	name     string
	anchored bool // Windows start at the first call, and not on the server's clock.
	// share is how much of a spend still counts at a later time. Both times are in windows, from the start of one.
	share func(spent, now float64) float64
}

var laws = []law{
	{name: "reset, on the server's clock", share: resets},
	{name: "faded, on the server's clock", share: fades},
	{name: "reset, timed from the first call", share: resets, anchored: true},
	{name: "faded, timed from the first call", share: fades, anchored: true},
	{name: "rolled: each call came back one window later", share: rolls},
}

func resets(spent, now float64) float64 { return oneIf(int(spent) >= int(now)) }
func rolls(spent, now float64) float64  { return oneIf(now-spent < 1) }

// fades counts a spend in full through its own window, and less and less through the next.
func fades(spent, now float64) float64 { return max(0, min(float64(int(spent))+2-now, 1)) }

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// explains reports whether the law accounts for every reading of l, given the calls that were made.
//
// The server counts a call at some unknown time between its start and its end, and
// states its clock only to the second. So a law gives a range for each reading.
func (w law) explains(l *limit, calls []call) bool {
	slack := time.Second
	origin := windowStart(calls, l.window)
	if w.anchored {
		origin = calls[0].Sent
		slack += calls[0].Ended.Sub(origin)
	}
	at := func(t time.Time, shift time.Duration) float64 {
		return max(0, t.Add(shift).Sub(origin).Seconds()/l.window.Seconds())
	}
	return !slices.ContainsFunc(l.readings, func(r reading) bool {
		reader := calls[r.call]
		least := l.ownPart(reader) * w.share(at(reader.Sent, -slack), at(reader.Answered, slack))
		most := l.cost(reader)
		for _, c := range calls[:r.call] {
			most += l.cost(c) * w.share(at(c.Ended, slack), at(reader.Sent, -slack))
			if c.served() { // A call that failed may not have been counted.
				least += l.cost(c) * w.share(at(c.Sent, -slack), at(reader.Answered, slack))
			}
		}
		// A faded count is rounded, and no count is shown above the limit.
		return r.used <= min(least, l.Limit)-1 || r.used >= most+1
	})
}

// windowStart returns a time before the first call, by our clock, at which a window began on the server's.
func windowStart(calls []call, window time.Duration) time.Time {
	var leads []time.Duration
	for _, c := range calls {
		if !c.Date.IsZero() {
			leads = append(leads, c.Date.Sub(c.Answered))
		}
	}
	var lead time.Duration
	if len(leads) > 0 {
		lead = slices.Max(leads) // Date is rounded down and then travels, so the largest is the truest.
	}
	return calls[0].Sent.Add(lead - window).Truncate(window).Add(-lead)
}
