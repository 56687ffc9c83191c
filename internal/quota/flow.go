package quota

import (
	"cmp"
	"container/list"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/ranked"
)

// A flow is one tenant's waiters at one priority. Its three lists are served in this order.
type flow struct {
	returned list.List // those who have waited their turn once, or were let pass
	arrived  list.List // first come, first served
	aside    list.List // those who will probably time out, the newest first

	hurried list.List // those of all three who cannot wait for the next window, the oldest first

	tenant *tenant
	tokens int64       // of its waiters, as estimated when they joined
	visits ledger.Peak // of its calls that came while it had none waiting

	tag        tag                     // in its lane's fair queue
	amongAside *list.Element           // or among the flows that it has set aside
	length     ranked.Slot[int, *flow] // among its lane's flows

	backlog         backlog
	yieldsToHurried bool // as the last decision on one of its other waiters said
}

func (f *flow) len() int { return f.returned.Len() + f.arrived.Len() + f.aside.Len() }

func (f *flow) allAside() bool { return f.aside.Len() == f.len() }

// head returns the waiter who goes first, or nil.
func (f *flow) head() *waiter {
	return waiterAt(cmp.Or(f.returned.Front(), f.arrived.Front(), f.aside.Back()))
}

// after returns the waiter who follows w, or nil.
func (f *flow) after(w *waiter) *waiter {
	switch w.list {
	case &f.returned:
		return waiterAt(cmp.Or(w.place.Next(), f.arrived.Front(), f.aside.Back()))
	case &f.arrived:
		return waiterAt(cmp.Or(w.place.Next(), f.aside.Back()))
	default:
		return waiterAt(w.place.Prev())
	}
}

// last returns the waiter who goes last, or nil.
func (f *flow) last() *waiter {
	return waiterAt(cmp.Or(f.aside.Front(), f.arrived.Back(), f.returned.Back()))
}

// setAside lets newer calls pass those at the head who may leave, and gives their turn
// back to those who turn out to have stayed. The latest call of any tenant joined at latestJoin.
func (f *flow) setAside(mayLeave func(*waiter) bool, latestJoin time.Time) {
	stays := func(w *waiter) bool { return !mayLeave(w) }
	moveWhile(&f.aside, &f.returned, stays)
	if f.arrived.Len() == 0 {
		return
	}
	// Callers who came together have the same chance, and keep their order.
	oldest := waiterAt(f.arrived.Front())
	newest := waiterAt(f.arrived.Back())
	if stays(newest) || latestJoin.Sub(oldest.joined) > together {
		moveWhile(&f.returned, &f.aside, mayLeave)
		moveWhile(&f.arrived, &f.aside, mayLeave)
	}
}

// letPass moves another waiter before head, if that one can use room that head cannot.
// It reports whether it has.
func (f *flow) letPass(head *waiter) bool {
	passer := f.passerOf(head)
	if passer == nil {
		return false
	}
	head.passed++
	passer.hasPassed = true
	passer.moveTo(&f.returned)
	f.returned.MoveToFront(passer.place)
	return true
}

// passerOf returns the waiter who may pass head, or nil.
func (f *flow) passerOf(head *waiter) *waiter {
	if head.passed >= ledger.MaxPasses || head.isSetAside() {
		return nil
	}
	if f.leavesRoomForHurried() && head.amongHurried == nil && f.hurried.Len() > 0 {
		return waiterAt(f.hurried.Back()) // The newest has the best chance.
	}
	// A prompt that waits for a window to empty loses little to a much smaller one.
	const muchSmaller = 20
	next := f.after(head)
	if head.heldForSize && next != nil && next.tokens*muchSmaller <= head.tokens {
		return next
	}
	return nil
}

// leavesRoomForHurried reports whether the flow has calls that can wait, and that give way to hurried ones.
func (f *flow) leavesRoomForHurried() bool { return f.yieldsToHurried && f.hurried.Len() < f.len() }

// A backlog is a stretch of time in which a flow's calls have kept having to wait.
type backlog struct{ since, latest time.Time }

// noteWait records that one of the flow's calls is waiting at now.
func (b *backlog) noteWait(now time.Time) {
	if now.Sub(b.latest) > backlogMemory {
		b.since = now
	}
	b.latest = now
}

// standing reports whether the backlog has outlasted a burst, and goes on.
func (b *backlog) standing(now time.Time) bool {
	return now.Sub(b.since) > backlogMemory && now.Sub(b.latest) <= backlogMemory
}

func moveWhile(from, to *list.List, moves func(*waiter) bool) {
	for from.Len() > 0 {
		w := waiterAt(from.Front())
		if !moves(w) {
			return
		}
		w.moveTo(to)
	}
}

// isSetAside reports whether w will probably time out, and so lets newer calls pass.
func (w *waiter) isSetAside() bool { return w.list == &w.flow.aside }

// moveTo puts w at the back of a list, or in none if to is nil.
func (w *waiter) moveTo(to *list.List) {
	if w.list != nil {
		w.list.Remove(w.place)
	}
	w.list = to
	if to != nil {
		w.place = to.PushBack(w)
	}
}

func waiterAt(e *list.Element) *waiter {
	if e == nil {
		return nil
	}
	return e.Value.(*waiter)
}
