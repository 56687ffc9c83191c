package quota

import (
	"container/list"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
)

// This file holds what the queue does about failures.

// probe returns the waiter who should test a failing server, or nil if the head will do.
// A call that has failed may hold a bad input, and so may a row of new ones.
// So the probe is an untried call, from each end of the queue by turns.
func (g *gate) probe() *waiter {
	v := g.keeper.View()
	b := &v.Ledger.Breaker
	if !b.Failing(v.Now) || b.State(v.Now) != breaker.Probing {
		return nil
	}
	for f := range g.queue.firstFlows {
		if probe := f.untried(g.queue.sends%2 == 1); probe != nil {
			return probe
		}
	}
	return nil
}

// untried returns the oldest or the newest call that has not yet failed here, or nil.
func (f *flow) untried(newest bool) *waiter {
	first, step := (*list.List).Front, (*list.Element).Next
	if newest {
		first, step = (*list.List).Back, (*list.Element).Prev
	}
	for _, l := range [...]*list.List{&f.arrived, &f.aside} {
		for e := first(l); e != nil; e = step(e) {
			if w := waiterAt(e); w.history.Failures == 0 {
				return w
			}
		}
	}
	return nil
}

// keepsTurn reports whether w is a resend that goes before new calls. After a 500, or two
// other failures of its own, it goes to the back, or bad inputs would take the quota from good ones.
func (w *waiter) keepsTurn() bool {
	h := &w.history
	return w.call.Resend && h.Limited < 2 && h.Suspect == 0 && (h.Failures < 2 || h.InOutage)
}

// pauseSeen is the breaker as the waiters last knew it.
type pauseSeen struct {
	began   time.Time
	failing bool
}

// tellOfPause wakes the waiters to whom a change in the breaker matters:
// those with another model to go to, and those who cannot outlast a new pause.
func (g *gate) tellOfPause() {
	if g.queue.len == 0 {
		g.pause = pauseSeen{}
		return
	}
	v := g.keeper.View()
	b := &v.Ledger.Breaker
	if b.Began.Equal(g.pause.began) && b.Failing(v.Now) == g.pause.failing {
		return
	}
	flipped := b.Failing(v.Now) != g.pause.failing
	g.pause = pauseSeen{b.Began, b.Failing(v.Now)}
	end := time.Now().Add(b.Until.Sub(v.Now))
	for w := range g.queue.all {
		if last := earliest(earliest(w.deadline(), w.waitEnd()), g.giveUpAt(v, w.call)); flipped && w.movable || !last.IsZero() && last.Before(end) {
			w.wake()
		}
	}
}
