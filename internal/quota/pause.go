package quota

import (
	"container/list"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/ranked"
)

// This file holds what the queue does about failures: who hears of a pause, and who goes next.

// indexed is a waiter's places in its gate's indexes. A place is zero if it is not in that one.
type indexed struct {
	amongMovers  *list.Element
	amongUntried *list.Element
	amongBounded ranked.Slot[time.Duration, *waiter]
	moving       bool // it has been first among the movers, and goes on looking even if a resend has passed it
}

// indexLocked adds w, which has joined the queue, to the indexes that it belongs in.
func (g *gate) indexLocked(w *waiter) {
	if w.movable {
		w.amongMovers = g.movers.add(w)
	}
	if w.untried() {
		w.amongUntried = g.untried.add(w.call.Route, w)
	}
	if last := earliest(w.deadline(), w.waitEnd()); !last.IsZero() {
		g.byLastMoment.Set(&w.amongBounded, w, last.Sub(g.registry.began))
	}
}

func (g *gate) unindexLocked(w *waiter) {
	if w.amongMovers != nil {
		g.movers.remove(w, w.amongMovers)
	}
	if w.amongUntried != nil {
		g.untried.remove(w.call.Route, w.amongUntried)
	}
	g.byLastMoment.Remove(&w.amongBounded)
	w.indexed = indexed{}
}

// tellOfPauseLocked wakes the waiters to whom a change in the breaker matters: those
// who should look for another model, and those who cannot outlast the pause.
func (g *gate) tellOfPauseLocked() {
	g.wakeMoversLocked()
	if g.byLastMoment.Len() == 0 {
		return
	}
	v := g.keeper.ViewLocked()
	pauseEnd := time.Since(g.registry.began) + max(0, v.Ledger.Breaker.Until.Sub(v.Now))
	for g.byLastMoment.Len() > 0 {
		soonest := g.byLastMoment.First()
		if soonest.Rank >= pauseEnd {
			return
		}
		soonest.Thing.wake()
		g.byLastMoment.Remove(soonest)
	}
}

// untried reports whether the server has not yet failed w's call on this quota.
func (w *waiter) untried() bool { return w.history.ServerErrors == 0 }

// probeLocked returns the waiter who should test a failing server, or nil if the head will do.
//
// A call that has failed may hold a bad input, so may a row of new ones, and a route
// may fail by itself. So the probe is an untried call: to another route than the one that
// failed last if there is such a call, and otherwise from each end of the queue by turns.
func (g *gate) probeLocked() *waiter {
	v := g.keeper.ViewLocked()
	b := &v.Ledger.Breaker
	if !b.Failing(v.Now) || b.State(v.Now) != breaker.Probing {
		return nil
	}
	if w := g.untriedOnAnotherRouteLocked(); w != nil {
		return w
	}
	newest := g.queue.sends%2 == 1
	for f := range g.queue.firstFlows {
		if w := f.untried(newest); w != nil {
			return w
		}
	}
	return nil
}

// untriedOnAnotherRouteLocked returns the oldest untried call whose route did not fail last, or nil.
func (g *gate) untriedOnAnotherRouteLocked() *waiter {
	if g.lastFailure.route == "" {
		return nil
	}
	var oldest *waiter
	for route := range g.untried {
		if route == g.lastFailure.route {
			continue
		}
		w := g.untried.first(route)
		if oldest == nil || w.joined.Before(oldest.joined) {
			oldest = w
		}
	}
	return oldest
}

// untried returns the oldest or the newest call that has not yet failed here, or nil.
func (f *flow) untried(newest bool) *waiter {
	first := (*list.List).Front
	step := (*list.Element).Next
	if newest {
		first = (*list.List).Back
		step = (*list.Element).Prev
	}
	for _, l := range [...]*list.List{&f.arrived, &f.aside} {
		for e := first(l); e != nil; e = step(e) {
			if w := waiterAt(e); w.untried() {
				return w
			}
		}
	}
	return nil
}

// keepsPlace reports whether w is a resend that goes before new calls. After a 500, or two
// other failures of its own, it goes to the back, or bad inputs would take the quota from good ones.
func (w *waiter) keepsPlace() bool {
	h := &w.history
	if !w.call.Resend || h.ByKind[breaker.Status500] > 0 {
		return false
	}
	if h.InOutage {
		return true
	}
	return h.ServerErrors < 2 && h.ByKind[breaker.Status429] < 2
}
