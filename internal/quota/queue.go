package quota

import (
	"container/list"
	"time"
)

// Lanes is the number of priorities. Lane 0 is the most urgent.
const Lanes = 3

// maxPasses is how many calls may pass the head of a lane before it goes.
const maxPasses = 9

// A waiter is a queued call. Its last three fields are set before done closes.
type waiter struct {
	Call
	deadline time.Time // zero if there is none
	joined   time.Time
	tokens   int64 // estimated on joining
	place    *list.Element
	done     chan struct{}

	ticket Ticket
	limit  string
	err    error
}

// A queue is first come, first served within a lane.
type queue struct {
	lanes  [Lanes]list.List
	tokens [Lanes]int64
	passes [Lanes]int
}

func (q *queue) len() int {
	calls, _ := q.ahead(Lanes - 1)
	return calls
}

// ahead is what a call that joins lane would have in front of it.
func (q *queue) ahead(lane int) (calls int, tokens int64) {
	for i := range lane + 1 {
		calls, tokens = calls+q.lanes[i].Len(), tokens+q.tokens[i]
	}
	return calls, tokens
}

func (q *queue) push(w *waiter) {
	lane := &q.lanes[w.Lane]
	q.tokens[w.Lane] += w.tokens
	if w.Resend { // it came before all but other resends
		for e := lane.Front(); e != nil; e = e.Next() {
			if !e.Value.(*waiter).Resend {
				w.place = lane.InsertBefore(w, e)
				return
			}
		}
	}
	w.place = lane.PushBack(w)
}

func (q *queue) remove(w *waiter) {
	q.lanes[w.Lane].Remove(w.place)
	q.tokens[w.Lane] -= w.tokens
	w.place = nil
}

// served notes that a call of lane has gone.
func (q *queue) served(lane int) { q.passes = pass(q.passes, q.fronts(), lane) }

// inOrder yields the waiters in the order in which they would be served.
func (q *queue) inOrder(yield func(*waiter) bool) {
	fronts, passes := q.fronts(), q.passes
	for {
		lane := -1
		for i, front := range fronts {
			if front != nil && (lane < 0 || passes[i] >= maxPasses) {
				lane = i
			}
		}
		if lane < 0 || !yield(fronts[lane].Value.(*waiter)) {
			return
		}
		fronts[lane] = fronts[lane].Next()
		passes = pass(passes, fronts, lane)
	}
}

func (q *queue) head() *waiter {
	for w := range q.inOrder {
		return w
	}
	return nil
}

func (q *queue) fronts() (fronts [Lanes]*list.Element) {
	for i := range fronts {
		fronts[i] = q.lanes[i].Front()
	}
	return fronts
}

// pass counts a call of lane against the less urgent lanes that wait.
func pass(passes [Lanes]int, fronts [Lanes]*list.Element, lane int) [Lanes]int {
	for i := range passes {
		switch {
		case i == lane || fronts[i] == nil:
			passes[i] = 0
		case i > lane:
			passes[i]++
		}
	}
	return passes
}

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
		if d := end.Sub(later(h[i].since, since)); d > most {
			most, limit = d, h[i].limit
		}
	}
	return limit
}
