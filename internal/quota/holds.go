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

func (h *holds) note(now time.Time, limit string) {
	if len(*h) > 0 && h.current() == limit {
		return
	}
	forgotten := max(0, len(*h)+1-keptHolds)
	*h = append((*h)[forgotten:], hold{limit: limit, since: now})
}

// longest names the hold that took up most of the time from since to now.
func (h holds) longest(since, now time.Time) (limit string) {
	var most time.Duration
	end := now
	for _, held := range slices.Backward(h) {
		lasted := min(end.Sub(held.since), end.Sub(since))
		if lasted > most {
			most = lasted
			limit = held.limit
		}
		end = held.since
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
