package quota

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/replica"
)

// A gate queues the attempts of one quota. It is its keeper's [replica.Line].
type gate struct {
	key      Key
	policy   ledger.Policy
	registry *Registry
	tenancy  // guarded by the registry's lock
	notes    notes

	sync.Mutex
	keeper    replica.Keeper
	estimator estimate.Estimator
	patience  patience
	queue     queue
	holds     holds
	unparking *time.Timer // runs while any waiter is parked
	joinedAt  time.Time   // when an attempt last came
	movedAt   time.Time   // when the queue last admitted an attempt
	heldAt    time.Time   // and one that had waited for a limit
	inFlight  int
	totals    Totals
	badLuck   badLuck
}

// Head implements [replica.Line].
func (g *gate) Head() replica.Waiter {
	for w := range g.Waiters {
		return w
	}
	return nil
}

// Waiters implements [replica.Line].
func (g *gate) Waiters(yield func(replica.Waiter) bool) {
	if g.queue.len() == 0 {
		return
	}
	if g.queue.len() == 1 && len(g.holds) == 0 { // there is nothing to choose, unless it is parked
		if w := g.queue.head(); w != nil {
			yield(w)
			return
		}
	}
	v := g.keeper.View()
	g.sortOut(v)
	var probe *waiter
	if pause := &v.Ledger.Pause; pause.Strikes > 0 && pause.Inferred {
		// A resend may hold an input that always fails, and so may a run of new calls.
		probe = g.queue.untried(pause.Strikes%2 == 1)
	}
	if probe != nil && !yield(probe) {
		return
	}
	for w := range g.queue.inOrder {
		if w != probe && !yield(w) {
			return
		}
	}
}

// wait returns when w has been admitted, or with why it will not be.
func (g *gate) wait(w *waiter) error {
	g.Lock()
	defer g.Unlock()
	g.join(w)
	for w.queued() {
		g.sleep(w)
	}
	if w.err == nil && w.ctx.Err() != nil { // admitted as the caller left
		g.totals.Requests--
		g.inFlight--
		replica.GiveBack(g.keeper, w.attempt)
		g.keeper.Serve()
		w.err = w.ctx.Err()
	}
	if _, refused := errors.AsType[*RefusalError](w.err); refused && !w.call.Movable {
		g.totals.Refused++
	} else if w.err != nil && !refused && w.ctx.Err() != nil {
		g.totals.Abandoned++
	}
	return w.err
}

func (g *gate) join(w *waiter) {
	w.joined = time.Now()
	g.joinedAt = w.joined
	a := w.attemptAt(w.joined)
	w.tokens = a.Cost
	if d := g.keeper.Refusal(a); d.Refusal != "" {
		w.err = g.refusal(d)
		return
	}
	if g.queue.len() > 0 { // otherwise the keeper is about to say
		if w.err = g.checkPlace(w, a); w.err != nil {
			return
		}
	}
	led := g.queue.head() // before anything reorders the queue
	g.queue.push(w)
	g.queue.letPass(g.queue.lanes[w.call.Lane].next(nil))
	if g.queue.len() == 1 || g.Head() != replica.Waiter(led) {
		g.keeper.Serve()
	} else if len(g.holds) > 0 {
		g.turnAway()
	}
}

// sleep gives up the lock until w has left the queue, or has cause to.
func (g *gate) sleep(w *waiter) {
	w.done = make(chan struct{})
	timer := time.NewTimer(time.Until(g.nextLook(w)))
	defer timer.Stop()
	g.Unlock()
	select {
	case <-w.done:
	case <-w.ctx.Done():
	case <-timer.C:
	}
	g.Lock()
	if !w.queued() {
		return
	}
	err := w.ctx.Err()
	if errors.Is(err, context.Canceled) {
		g.patience.hungUp(time.Now(), time.Since(w.call.Began))
	} else if err == nil {
		err = g.checkOverdue(w)
	}
	if err != nil {
		g.finish(w, err)
		g.keeper.Serve() // its leaving may change who leads, even if it did not
	}
}

func (g *gate) finish(w *waiter, err error) {
	w.err, w.left = err, time.Now()
	if w.limit = g.holds.longest(w.joined, w.left); w.limit != "" {
		g.totals.Waited += w.left.Sub(w.joined)
	}
	if g.queue.remove(w); g.queue.len() == 0 {
		g.holds = g.holds[:0]
	}
	if w.done != nil {
		close(w.done)
	}
}

// update runs change under the lock, then lets the queue and the hooks react.
func (g *gate) update(change func()) {
	g.Lock()
	change()
	g.keeper.Serve()
	g.Unlock()
	g.announce()
}
