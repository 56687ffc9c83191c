package quota

import "time"

// holds are the last few things that the queue's head waited for, oldest first.
type holds []hold

type hold struct {
	limit string
	since time.Time
}

func (h *holds) note(now time.Time, limit string) {
	const kept = 8
	if n := len(*h); n == 0 || (*h)[n-1].limit != limit {
		*h = append((*h)[max(0, n+1-kept):], hold{limit, now})
	}
}

// longest names the hold that took up most of the time from since to now.
func (h holds) longest(since, now time.Time) (limit string) {
	var most time.Duration
	for i, end := len(h)-1, now; i >= 0; i, end = i-1, h[i].since {
		if d := min(end.Sub(h[i].since), end.Sub(since)); d > most {
			most, limit = d, h[i].limit
		}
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
