package quota

import (
	"container/list"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// maxPasses is how many attempts may pass the head of a lane before it goes.
const maxPasses = 9

// A queue has a lane for each priority.
type queue struct {
	lanes    [ledger.Lanes]lane
	passes   passes
	expiries schedule[*waiter] // those with a deadline or a longest wait
	movables list.List
}

// A lane is served in this order.
type lane struct {
	returned list.List // those who have waited their turn once
	arrived  list.List // first come, first served
	aside    list.List // those who may leave before an answer could come: the newest first
	parked   list.List // those who probably will: not served, lest they take the quota of callers to come
	tokens   int64
}

func (l *lane) len() int { return l.returned.Len() + l.arrived.Len() + l.aside.Len() + l.parked.Len() }

func (q *queue) len() (n int) {
	for i := range q.lanes {
		n += q.lanes[i].len()
	}
	return n
}

// ahead is the least that would go before an attempt of c, if nobody left.
func (q *queue) ahead(c Call) (b ledger.Backlog) {
	count := func(l *lane, most int) {
		if n := min(l.returned.Len()+l.arrived.Len(), most); n > 0 {
			b.Attempts, b.Tokens = b.Attempts+n, b.Tokens+l.tokens/int64(l.len())*int64(n)
		}
	}
	if !c.KeepsTurn {
		count(&q.lanes[c.Lane], q.len())
	}
	passers := (b.Attempts+1)*maxPasses - q.passes[c.Lane]
	for i := range c.Lane {
		before := b.Attempts
		count(&q.lanes[i], passers)
		passers -= b.Attempts - before
	}
	return b
}

func (q *queue) push(w *waiter) {
	l := &q.lanes[w.call.Lane]
	if l.tokens += w.tokens; w.call.KeepsTurn {
		w.moveTo(&l.returned)
	} else {
		w.moveTo(&l.arrived)
	}
	if expiry := earliest(w.deadline(), w.waitEnd()); !expiry.IsZero() {
		q.expiries.add(&w.expiry, w, expiry)
	}
	if w.call.Movable {
		w.movable = q.movables.PushBack(w)
	}
}

func (q *queue) remove(w *waiter) {
	q.lanes[w.call.Lane].tokens -= w.tokens
	w.moveTo(nil)
	q.expiries.remove(&w.expiry)
	if w.movable != nil {
		q.movables.Remove(w.movable)
	}
}

func (w *waiter) moveTo(to *list.List) {
	if w.list != nil {
		w.list.Remove(w.place)
	}
	if w.list = to; to != nil {
		w.place = to.PushBack(w)
	}
}

func waiterAt(e *list.Element) *waiter {
	if e == nil {
		return nil
	}
	return e.Value.(*waiter)
}

// letPass moves the next waiter before head, if head is held for its size and
// that one is too small to cost it much. It reports whether it has.
func (q *queue) letPass(head *waiter) bool {
	const muchSmaller = 20
	if head == nil || !head.forSize || head.passed >= maxPasses {
		return false
	}
	l := &q.lanes[head.call.Lane]
	next := l.next(head)
	if next == nil || head.list == &l.aside || next.tokens*muchSmaller > head.tokens {
		return false
	}
	head.passed++
	next.moveTo(&l.returned)
	l.returned.MoveToFront(next.place)
	return true
}

// untried returns a first attempt from the most urgent lane that has one at that end, or nil.
// A suspect will do too: a pause holds it no longer, and it must not hide those behind it.
func (q *queue) untried(newest bool) *waiter {
	for i := range q.lanes {
		ends := [...]*waiter{waiterAt(q.lanes[i].arrived.Front()), waiterAt(q.lanes[i].arrived.Back()), waiterAt(q.lanes[i].aside.Back())}
		if newest {
			ends[0], ends[1] = ends[1], ends[0]
		}
		for _, w := range ends {
			if w != nil && (!w.call.Resend || w.call.Suspect) {
				return w
			}
		}
	}
	return nil
}

// next is who follows w in its lane, or the lane's head if w is nil.
func (l *lane) next(w *waiter) *waiter {
	switch {
	case w == nil && l.returned.Len() > 0:
		return waiterAt(l.returned.Front())
	case w != nil && w.list == &l.aside:
		return waiterAt(w.place.Prev())
	case w != nil && w.place.Next() != nil:
		return waiterAt(w.place.Next())
	case (w == nil || w.list == &l.returned) && l.arrived.Len() > 0:
		return waiterAt(l.arrived.Front())
	}
	return waiterAt(l.aside.Back())
}

func (q *queue) heads() (heads [ledger.Lanes]*waiter) {
	for i := range heads {
		heads[i] = q.lanes[i].next(nil)
	}
	return heads
}

func (q *queue) head() *waiter {
	for w := range q.inOrder {
		return w
	}
	return nil
}

// served notes that an attempt of lane has gone.
func (q *queue) served(lane int) { q.passes = q.passes.after(lane, q.heads()) }

// inOrder yields the waiters in the order in which they would be served.
func (q *queue) inOrder(yield func(*waiter) bool) {
	heads, passes := q.heads(), q.passes
	for {
		lane := -1
		for i, head := range heads {
			if head != nil && (lane < 0 || passes[i] >= maxPasses) {
				lane = i
			}
		}
		if lane < 0 || !yield(heads[lane]) {
			return
		}
		heads[lane] = q.lanes[lane].next(heads[lane])
		passes = passes.after(lane, heads)
	}
}

// passes count, for each lane, the attempts that have gone before its head.
type passes [ledger.Lanes]int

// after counts an attempt of lane against the less urgent lanes that wait.
func (p passes) after(lane int, heads [ledger.Lanes]*waiter) passes {
	for i := range p {
		switch {
		case i == lane || heads[i] == nil:
			p[i] = 0
		case i > lane:
			p[i]++
		}
	}
	return p
}
