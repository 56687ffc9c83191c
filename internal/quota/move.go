package quota

import (
	"cmp"
	"container/list"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// This file decides when a queued call looks for room on a fallback model.

// movers are the waiters that have another model to go to.
//
// While the quota is down, only the first of each flow looks elsewhere, and the next
// follows when it has gone. So calls move in order, and a pause costs no more in a long queue.
type movers struct {
	lines lines[*flow]
	down  bool // as the first of each line last knew it
}

func (m *movers) add(w *waiter) *list.Element { return m.lines.add(w.flow, w) }

func (m *movers) remove(w *waiter, place *list.Element) {
	wasFirst := m.lines.first(w.flow) == w
	m.lines.remove(w.flow, place)
	next := m.lines.first(w.flow)
	if wasFirst && next != nil {
		next.wake()
	}
}

// wakeMoversLocked tells the first mover of each flow if the quota has gone down or come back.
func (g *gate) wakeMoversLocked() {
	if len(g.movers.lines) == 0 {
		return
	}
	v := g.keeper.ViewLocked()
	down := v.Ledger.Breaker.Down(v.Now)
	if down == g.movers.down {
		return
	}
	g.movers.down = down
	for flow := range g.movers.lines {
		g.movers.lines.first(flow).wake()
	}
}

// troubleLocked says why w should look for room on its next model. If there is
// no reason yet, it returns when time alone would bring one, or zero for never.
func (g *gate) troubleLocked(w *waiter) (trouble string, at time.Time) {
	if !w.movable {
		return "", time.Time{}
	}
	g.wakeMoversLocked()
	itsTurn := w.moving || g.movers.lines.first(w.flow) == w
	w.moving = g.movers.down && itsTurn
	if w.moving {
		return string(ledger.LongOutage), time.Time{}
	}
	moveAt := g.lastMomentToMoveLocked(w)
	if w.late != nil || reached(time.Now(), moveAt) {
		return string(ledger.Deadline), time.Time{}
	}
	return "", moveAt
}

// lastMomentToMoveLocked leaves w time for an answer from another model. It is zero if w has no deadline.
func (g *gate) lastMomentToMoveLocked(w *waiter) time.Time {
	deadline := w.deadline()
	if deadline.IsZero() {
		return time.Time{}
	}
	half := deadline.Sub(w.joined) / 2
	answerTakes := cmp.Or(g.patience.answerTime(), half)
	return deadline.Add(-min(answerTakes, half))
}
