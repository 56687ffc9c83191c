package quota

import (
	"slices"
	"time"
)

// holds are the last few things that the queue's head waited for, oldest first.
type holds []hold

type hold struct {
	limit string
	since time.Time
}

// keptHolds bounds a queue's holds.
const keptHolds = 8

// note records that the head waits for limit from now on.
func (h *holds) note(now time.Time, limit string) {
	if len(*h) > 0 && h.current() == limit {
		return
	}
	*h = append(*h, hold{limit: limit, since: now})
	if len(*h) > keptHolds {
		*h = (*h)[1:]
	}
}

// longest names the hold that took up most of the time from since to now.
func (h holds) longest(since, now time.Time) string {
	var (
		limit   string
		longest time.Duration
	)
	end := now
	for _, hold := range slices.Backward(h) {
		lasted := min(end.Sub(hold.since), end.Sub(since))
		if lasted > longest {
			longest = lasted
			limit = hold.limit
		}
		end = hold.since
	}
	return limit
}

// current is what the head waits for, if it does.
func (h holds) current() string {
	if len(h) == 0 {
		return ""
	}
	return h[len(h)-1].limit
}
