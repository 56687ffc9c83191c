package quota

import (
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/ranked"
	"github.com/mistralrate/mistralrate/internal/replica"
)

// A gate queues the attempts of one quota. It is its keeper's [replica.Queue].
type gate struct {
	key      Key
	registry *Registry
	lifetime // guarded by the registry's lock
	noticed  noticed

	sync.Mutex
	policy    ledger.Policy
	keeper    replica.Keeper
	estimator estimate.Estimator
	patience  patience
	arrivals  arrivals
	callers   callers
	yardstick yardstick
	queue     queue
	holds     holds
	movedAt   time.Time // when the queue last admitted an attempt
	heldAt    time.Time // and one that had waited for a limit
	endedAt   time.Time // when an attempt that was served last ended
	lateAt    time.Time // when a call last ran out of time
	inFlight  int
	totals    Totals

	throughput throughput

	account *account
	sent    ledger.LastSecond // its own part of the account's calls

	movers       movers
	untried      lines[string]                       // by route
	byLastMoment ranked.Heap[time.Duration, *waiter] // those whose wait is bounded, on the registry's clock
	lastFailure  lastFailure
	answered     bool // the host has answered a call of this quota
}

// HeadLocked implements [replica.Queue].
func (g *gate) HeadLocked() replica.Waiter {
	if w := g.head(); w != nil {
		return w
	}
	return nil
}

func (g *gate) head() *waiter {
	if g.queue.len <= 1 {
		return g.queue.head()
	}
	now := time.Now()
	g.queue.setAside(func(w *waiter) bool { return !w.hasPassed && g.patience.mayLeave(now, w) })
	if probe := g.probe(); probe != nil {
		return probe
	}
	return g.queue.head()
}

// WaitersLocked implements [replica.Queue].
func (g *gate) WaitersLocked(yield func(replica.Waiter) bool) {
	head := g.head()
	if head == nil || !yield(head) {
		return
	}
	for w := range g.queue.inOrder {
		if w != head && !yield(w) {
			return
		}
	}
}

// join puts w in the queue, unless it is refused. It may be admitted before join returns.
func (g *gate) join(w *waiter) {
	w.joined = time.Now()
	w.flow, w.followsAnother = g.queue.tenants.flowOf(w.call), w.joined.Sub(g.endedAt) < time.Minute
	g.arrivals.add(w.joined)
	g.callers.note(w.joined, g.queue.len+g.inFlight+1)
	a := w.attemptAt(w.joined)
	w.tokens = a.Cost
	if d := g.keeper.RefusalLocked(a); d.Refusal != "" {
		w.err = g.refusal(d)
		return
	}
	g.keeper.ArriveLocked(a)
	g.queue.laneOf(w).noteArrival(w.joined, w.flow, a.Most())
	led := g.queue.head() // Nothing has reordered the queue yet.
	if led != nil {       // Otherwise the keeper is about to say.
		if w.err = g.checkPlace(w, a); w.err != nil {
			return
		}
	}
	g.queue.push(w)
	g.indexLocked(w)
	w.flow.letPass(w.flow.head())
	if g.head() != led {
		g.keeper.ServeLocked()
	}
}

// finish takes w out of the queue, to be sent if err is nil.
func (g *gate) finish(w *waiter, err error) {
	w.err, w.left = err, time.Now()
	w.flow.tenant.Waits++
	g.unindexLocked(w)
	if w.limit = g.holds.longest(w.joined, w.left); w.limit != "" {
		g.totals.Waited += w.left.Sub(w.joined)
		w.flow.tenant.Waited += w.left.Sub(w.joined)
	}
	if g.queue.remove(w); g.queue.len == 0 {
		g.holds = g.holds[:0]
	}
	w.wake()
}

// withdraw takes back w's place in the queue, or its admission if it has one.
func (g *gate) withdraw(w *waiter) {
	switch {
	case w.queued():
		g.finish(w, errWithdrawn)
	case w.err == nil:
		w.err = errWithdrawn
		g.countSent(w, -1)
		g.queue.ended(w, 0)
		replica.GiveBackLocked(g.keeper, w.attempt)
	default:
		return
	}
	g.keeper.ServeLocked() // Its leaving may change who leads, even if it did not lead.
}

func (g *gate) countSent(w *waiter, n int64) {
	g.totals.Requests += n
	g.inFlight += int(n)
	if w.call.Resend {
		g.totals.Retries += n
	} else {
		w.flow.tenant.Calls += n
	}
}

// update runs change under the lock, then lets the queue and the hooks react.
func (g *gate) update(change func()) {
	g.Lock()
	change()
	g.keeper.ServeLocked()
	g.tellOfPauseLocked()
	g.Unlock()
	g.announce()
}
