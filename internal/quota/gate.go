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
	servedAt  time.Time // when an attempt that the server took on last ended
	lateAt    time.Time // when a call last ran out of time
	inFlight  int
	totals    Totals

	throughput throughput

	account accountShare

	movers       movers
	untried      lines[string]                       // by route
	byLastMoment ranked.Heap[time.Duration, *waiter] // those whose wait is bounded, on the registry's clock
	lastFailure  lastFailure
	answered     bool // the host has answered a call of this quota
}

// HeadLocked implements [replica.Queue].
func (g *gate) HeadLocked() replica.Waiter {
	if w := g.nextLocked(); w != nil {
		return w
	}
	return nil
}

// nextLocked brings the order of the queue up to date, and returns the waiter who goes next, or nil.
func (g *gate) nextLocked() *waiter {
	if g.queue.len <= 1 {
		return g.queue.head()
	}
	now := time.Now()
	g.queue.setAside(func(w *waiter) bool { return !w.hasPassed && g.patience.mayLeave(now, w) })
	if probe := g.probeLocked(); probe != nil {
		return probe
	}
	return g.queue.head()
}

// WaitersLocked implements [replica.Queue].
func (g *gate) WaitersLocked(yield func(replica.Waiter) bool) {
	head := g.nextLocked()
	if head == nil || !yield(head) {
		return
	}
	for w := range g.queue.inOrder {
		if w != head && !yield(w) {
			return
		}
	}
}

// joinLocked puts w in the queue, unless it is refused. It may be admitted before this returns.
func (g *gate) joinLocked(w *waiter) {
	w.joined = time.Now()
	w.flow = g.queue.tenants.flowOf(w.call)
	w.followsAnother = w.joined.Sub(g.servedAt) < time.Minute
	g.arrivals.add(w.joined)
	g.callers.note(w.joined, g.queue.len+g.inFlight+1)

	a := w.attemptAtLocked(w.joined)
	w.tokens = a.Cost
	if d := g.keeper.RefusalLocked(a); d.Refusal != "" {
		w.err = g.refusalLocked(d)
		return
	}
	// Its demand counts from here on, even if the queue turns it away.
	g.keeper.ArriveLocked(a)
	g.queue.laneOf(w).noteArrival(w.joined, w.flow, a.Most())
	if ledger.Hurried(a.Timeout) && g.holds.current() == ledger.RoomKept {
		w.flow.yieldsToHurried = true // There is room now, so it need not wait for the ledger to say so.
	}

	oldHead := g.queue.head()
	if oldHead != nil { // In an empty queue, the keeper is about to decide on it.
		w.err = g.checkPlaceLocked(w, a)
	}
	if w.err != nil {
		return
	}
	g.queue.push(w)
	g.indexLocked(w)
	w.flow.letPass(w.flow.head())
	if g.nextLocked() != oldHead {
		g.keeper.ServeLocked()
	}
}

// finishLocked takes w out of the queue, to be sent if err is nil.
func (g *gate) finishLocked(w *waiter, err error) {
	w.err = err
	w.left = time.Now()
	w.limit = g.holds.longest(w.joined, w.left)

	tenant := w.flow.tenant
	tenant.Waits++
	if w.limit != "" {
		waited := w.left.Sub(w.joined)
		g.totals.Waited += waited
		tenant.Waited += waited
	}

	g.unindexLocked(w)
	g.queue.remove(w)
	if g.queue.len == 0 {
		g.holds = g.holds[:0]
	}
	w.wake()
}

// withdrawLocked takes back w's place in the queue, or its admission if it has one.
func (g *gate) withdrawLocked(w *waiter) {
	switch {
	case w.queued():
		g.finishLocked(w, errWithdrawn)
	case w.err == nil:
		w.err = errWithdrawn
		g.countSentLocked(w, -1)
		g.account.ended(w.left, false)
		g.queue.ended(w, 0)
		replica.GiveBackLocked(g.keeper, w.attempt)
	default:
		return
	}
	g.keeper.ServeLocked() // Its leaving may change who leads, even if it did not lead.
}

// countSentLocked adds n sendings of w to the totals. It is -1 for one that is taken back.
func (g *gate) countSentLocked(w *waiter, n int64) {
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
