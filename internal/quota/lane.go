package quota

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/ranked"
)

// A lane holds the waiters of one priority, in a flow for each tenant.
type lane struct {
	fairQueue
	longest    ranked.Heap[int, *flow] // the flows that wait, the one with most waiters first
	latestJoin time.Time

	// The last two tenants to join with no call of theirs waiting. Whoever asks, one of them is another.
	latestVisit, visitBefore visit
	largestVisitor           *flow // the flow whose recent visits have had the largest call, or nil
}

// A visit is a tenant's arrival in a lane.
type visit struct {
	flow *flow
	at   time.Time
}

// noteArrival records a call of f that needs so many tokens, whether or not it is let in.
func (l *lane) noteArrival(now time.Time, f *flow, tokens int64) {
	if f.len() > 0 {
		return // A tenant who is waiting needs no room kept, since it gets its turns.
	}
	if f != l.latestVisit.flow {
		l.visitBefore = l.latestVisit
	}
	l.latestVisit = visit{flow: f, at: now}
	f.visits.Note(now, tokens)
	if l.largestVisitor == nil || tokens > l.largestVisitor.visits.Largest(now) {
		l.largestVisitor = f
	}
}

// otherTenants reports whether f must leave room for other tenants, and the size of their largest recent call.
// Only a heavy flow leaves room. Light flows go before it, so none of them waits behind that room.
func (l *lane) otherTenants(now time.Time, f *flow) (tokens int64, found bool) {
	other := l.latestVisit
	if other.flow == f {
		other = l.visitBefore
	}
	if !l.heavy(f) || now.Sub(other.at) > ledger.DemandMemory {
		return 0, false
	}
	tokens = other.flow.visits.Largest(now)
	if l.largestVisitor != f {
		tokens = max(tokens, l.largestVisitor.visits.Largest(now))
	}
	return tokens, true
}

// push adds w to its flow, before the flow's other arrivals if it keeps its place.
func (l *lane) push(w *waiter) {
	f := w.flow
	f.tokens += w.tokens
	if ledger.Hurried(w.timeout()) {
		w.amongHurried = f.hurried.PushBack(w)
	}
	if w.keepsPlace() {
		w.moveTo(&f.returned)
	} else {
		w.moveTo(&f.arrived)
	}
	l.latestJoin = w.joined
	l.add(f)
	l.longest.Set(&f.length, f, -f.len())
}

// drop takes w out of its flow.
func (l *lane) drop(w *waiter) {
	f := w.flow
	f.tokens -= w.tokens
	w.moveTo(nil)
	if w.amongHurried != nil {
		f.hurried.Remove(w.amongHurried)
	}
	if f.len() > 0 {
		l.longest.Set(&f.length, f, -f.len())
		return
	}
	l.remove(f)
	l.longest.Remove(&f.length)
}

// head returns the waiter who goes next in the lane, or nil.
func (l *lane) head() *waiter {
	if f := l.first(); f != nil {
		return f.head()
	}
	return nil
}

// nobodyElseHasTime reports whether every flow but f has been set aside.
func (l *lane) nobodyElseHasTime(f *flow) bool {
	if f.amongAside != nil {
		return l.waiting.Len() == 0
	}
	return l.waiting.Len() == 1
}
