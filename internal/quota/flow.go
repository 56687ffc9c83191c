package quota

import (
	"cmp"
	"container/list"
)

// A flow is one tenant's waiters at one priority. Its three lists are served in this order.
type flow struct {
	returned list.List // those who have waited their turn once
	arrived  list.List // first come, first served
	aside    list.List // those who may leave before an answer could come, the newest first

	tenant *tenant
	share  share
	tokens int64 // of its waiters, as estimated when they joined
}

func (f *flow) len() int { return f.returned.Len() + f.arrived.Len() + f.aside.Len() }

// next is who follows w, or the flow's head if w is nil.
func (f *flow) next(w *waiter) *waiter {
	switch {
	case w == nil && f.returned.Len() > 0:
		return waiterAt(f.returned.Front())
	case w != nil && w.list == &f.aside:
		return waiterAt(w.place.Prev())
	case w != nil && w.place.Next() != nil:
		return waiterAt(w.place.Next())
	case (w == nil || w.list == &f.returned) && f.arrived.Len() > 0:
		return waiterAt(f.arrived.Front())
	}
	return waiterAt(f.aside.Back())
}

func (f *flow) last() *waiter {
	return waiterAt(cmp.Or(f.aside.Front(), f.arrived.Back(), f.returned.Back()))
}

// setAside lets newer calls pass those at the head who may leave, and gives
// their turn back to those who turn out to have stayed.
func (f *flow) setAside(mayLeave func(*waiter) bool) {
	stays := func(w *waiter) bool { return !mayLeave(w) }
	moveWhile(&f.aside, &f.returned, stays)
	oldest, newest := waiterAt(f.arrived.Front()), waiterAt(f.arrived.Back())
	// Callers who came together have the same chance, and keep their order.
	if newest != nil && (stays(newest) || newest.joined.Sub(oldest.joined) > together) {
		moveWhile(&f.returned, &f.aside, mayLeave)
		moveWhile(&f.arrived, &f.aside, mayLeave)
	}
}

// letPass moves the next waiter before head, if head is held for its size and
// that one is too small to cost it much. It reports whether it has.
func (f *flow) letPass(head *waiter) bool {
	const muchSmaller = 20
	if !head.heldForSize || head.passed >= maxPasses {
		return false
	}
	next := f.next(head)
	if next == nil || head.list == &f.aside || next.tokens*muchSmaller > head.tokens {
		return false
	}
	head.passed++
	next.moveTo(&f.returned)
	f.returned.MoveToFront(next.place)
	return true
}

func moveWhile(from, to *list.List, moves func(*waiter) bool) {
	for w := waiterAt(from.Front()); w != nil && moves(w); w = waiterAt(from.Front()) {
		w.moveTo(to)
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
