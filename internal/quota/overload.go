package quota

import (
	"container/list"
	"time"

	"github.com/mistralrate/mistralrate/internal/replica"
)

// After so long without a new caller, none is thought to be coming: a wasted answer against a lost call.
const lull = 5 * time.Second

// sortOut orders each lane by its callers' chances of reading an answer.
func (g *gate) sortOut(v replica.View) {
	now := time.Now()
	mayLeave := func(w *waiter) bool { return g.patience.mayLeave(now, w) }
	// One who has waited out a pause is no sign that the quota is short.
	lostItsChance := func(w *waiter) bool {
		return now.Sub(g.joinedAt) < lull && now.Sub(w.call.Began) < v.Now.Sub(v.Ledger.Pause.Began) && g.patience.hasLostItsChance(now, w)
	}
	for i := range g.queue.lanes {
		l := &g.queue.lanes[i]
		if l.setAside(mayLeave, lostItsChance); l.parked.Len() > 0 && g.unparking == nil {
			g.unparking = time.AfterFunc(cohort, func() { g.update(func() { g.unparking = nil }) })
		}
	}
}

// setAside lets newer attempts pass those at the head who may leave, and gives
// their turn back to those who turn out to have stayed.
func (l *lane) setAside(mayLeave, lostItsChance func(*waiter) bool) {
	stays := func(w *waiter) bool { return !mayLeave(w) }
	moveWhile(&l.parked, &l.returned, func(w *waiter) bool { return !lostItsChance(w) })
	moveWhile(&l.aside, &l.returned, stays)
	if newest := waiterAt(l.arrived.Back()); newest != nil && (stays(newest) || l.outgrown(newest)) {
		moveWhile(&l.returned, &l.aside, mayLeave)
		moveWhile(&l.arrived, &l.aside, mayLeave)
	}
	moveWhile(&l.aside, &l.parked, lostItsChance)
}

func moveWhile(from, to *list.List, moves func(*waiter) bool) {
	for w := waiterAt(from.Front()); w != nil && moves(w); w = waiterAt(from.Front()) {
		w.moveTo(to)
	}
}

// outgrown reports whether newest has a better chance than the oldest, though it too may leave.
// Those who came together have the same, and keep their order.
func (l *lane) outgrown(newest *waiter) bool {
	return newest.joined.Sub(waiterAt(l.arrived.Front()).joined) > cohort
}
