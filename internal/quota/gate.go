package quota

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
)

// A Reason says why a call was refused without being sent.
type Reason string

// The reasons.
const (
	MonthSpent  Reason = "month_spent"
	QuotaClosed Reason = "quota_closed"
	QueueFull   Reason = "queue_full"
	WaitTooLong Reason = "wait_too_long"
	Deadline    Reason = "deadline"
	StoreDown   Reason = "store_down"
)

// A RefusalError tells of a call that a gate will not admit.
type RefusalError struct {
	Reason Reason
	Wait   time.Duration
	Cause  error // the store's error, for StoreDown
}

func (r *RefusalError) Error() string { return fmt.Sprintf("%s: wait %v", r.Reason, r.Wait) }

// A Call asks a gate for admission.
type Call struct {
	Size      Size
	Lane      int
	Resend    bool  // it has been admitted before, and keeps its turn
	MinPrompt int64 // a 429 has shown the prompt to be at least this

	estimate Estimate // for the budget, which knows no model
}

// A Gate queues the calls of one quota. It has no goroutine of its own: the
// callers, and a timer while any wait, move it along.
type Gate struct {
	key      Key
	policy   Policy
	registry *Registry
	entry    // guarded by the registry's lock

	mu        sync.Mutex
	ledger    Ledger
	estimator estimator
	queue     queue
	holds     holds
	movedAt   time.Time // when the queue last admitted a call
	timer     *time.Timer
	totals    Totals
	reported  monthSpend // what the registry's total has from this gate
	noted     map[noteKey]note
	link      *link // nil without a store
}

// now is on the ledger's clock, which is the store's if there is one.
func (g *Gate) now() time.Time {
	if g.link != nil {
		return time.Now().Add(g.link.skew).Round(0)
	}
	return time.Now()
}

func (g *Gate) estimate(c Call) Estimate {
	if g.policy.BudgetOnly {
		return c.estimate
	}
	e := g.estimator.estimate(c.Size)
	e.Prompt = max(e.Prompt, c.MinPrompt)
	return e
}

// acquire waits until the lease's call may be sent, and notes the wait on it.
func (g *Gate) acquire(ctx context.Context, l *Lease) (Ticket, error) {
	if err := ctx.Err(); err != nil {
		return Ticket{}, err
	}
	g.mu.Lock()
	if g.queue.len() == 0 && g.decidesAlone() {
		if d := g.ledger.Admit(g.now(), g.policy, Ask{Estimate: g.estimate(l.call)}); d.Wait == 0 {
			g.totals.Requests++
			g.mu.Unlock()
			return d.Ticket, nil
		}
	}
	w, err := g.join(ctx, l.call)
	g.mu.Unlock()
	if err != nil {
		return Ticket{}, err
	}
	err = g.await(ctx, w)
	if w.limit != "" {
		l.Limit, l.Waited = w.limit, l.Waited+time.Since(w.joined)
	}
	return w.ticket, err
}

func (g *Gate) estimateOf(c Call) Estimate {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.estimate(c)
}

// refuses returns an error if waiting would be of no use to a call of e.
func (g *Gate) refuses(e Estimate) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.refusal(e)
}

func (g *Gate) refusal(e Estimate) error {
	d := g.ledger.refusal(g.now(), g.policy, e)
	if g.noteCall(d.Refusal != ""); d.Refusal != "" {
		return &RefusalError{Reason: d.Refusal, Wait: d.Wait}
	}
	return nil
}

func (g *Gate) join(ctx context.Context, c Call) (*waiter, error) {
	e := g.estimate(c)
	if err := g.refusal(e); err != nil {
		return nil, err
	}
	w := &waiter{Call: c, joined: time.Now(), tokens: e.Cost, done: make(chan struct{})}
	w.deadline, _ = ctx.Deadline()
	ahead, tokens := g.queue.ahead(c.Lane)
	if c.Resend {
		ahead, tokens = 0, 0
	}
	wait := g.ledger.Forecast(g.now(), g.policy, e, ahead, tokens)
	room := g.registry.MaxQueue
	if g.link != nil && len(g.holds) == 0 {
		room += maxBatch // these wait for a sync, not for a limit
	}
	if g.queue.len() >= room {
		return nil, &RefusalError{Reason: QueueFull, Wait: wait}
	}
	if err := g.outwaits(w, wait); err != nil {
		return nil, err
	}
	g.queue.push(w)
	if g.queue.head() == w {
		g.dispatch()
	}
	return w, nil
}

// outwaits returns an error if w cannot afford to wait that much longer.
func (g *Gate) outwaits(w *waiter, wait time.Duration) error {
	switch longest := g.registry.MaxWait; {
	case wait == 0:
	case !w.deadline.IsZero() && wait >= time.Until(w.deadline):
		return &RefusalError{Reason: Deadline, Wait: wait}
	case longest > 0 && time.Since(w.joined)+wait > longest:
		return &RefusalError{Reason: WaitTooLong, Wait: wait}
	}
	return nil
}

// turnAwayDoomed refuses the waiters that cannot outlast a pause that has just begun.
func (g *Gate) turnAwayDoomed() {
	if g.ledger.Pause.Closed {
		return // dispatch refuses them all, for the better reason
	}
	wait := g.ledger.Forecast(g.now(), g.policy, Estimate{}, 0, 0)
	for _, w := range slices.Collect(g.queue.inOrder) {
		if err := g.outwaits(w, wait); err != nil {
			g.finish(w, err)
		}
	}
}

func (g *Gate) await(ctx context.Context, w *waiter) error {
	var expired <-chan time.Time
	if g.registry.MaxWait > 0 {
		timer := time.NewTimer(g.registry.MaxWait)
		defer timer.Stop()
		expired = timer.C
	}
	select {
	case <-w.done:
		if w.err != nil || ctx.Err() == nil {
			return w.err
		}
	case <-ctx.Done():
	case <-expired:
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	err := ctx.Err()
	switch {
	case w.place != nil:
		if err == nil {
			err = &RefusalError{Reason: WaitTooLong, Wait: g.ledger.Forecast(g.now(), g.policy, g.estimate(w.Call), 0, 0)}
		}
		g.finish(w, err)
	case w.err != nil || err == nil:
		return w.err
	default: // admitted as the caller left
		g.giveBack(w.ticket)
	}
	g.dispatch()
	return err
}

// dispatch admits every call that can go, and sets the timer for the next.
func (g *Gate) dispatch() {
	if g.link != nil {
		g.share()
	}
	if !g.decidesAlone() {
		return
	}
	for {
		w := g.queue.head()
		if w == nil {
			g.wakeIn(0)
			return
		}
		d := g.ledger.Admit(g.now(), g.policy, g.ask(w))
		if !g.resolve(w, d) {
			g.wakeIn(d.Wait)
			return
		}
	}
}

// ask describes w as the head of the queue.
func (g *Gate) ask(w *waiter) Ask {
	return Ask{Estimate: g.estimate(w.Call), Queued: len(g.holds) > 0, Held: time.Since(later(w.joined, g.movedAt))}
}

// resolve acts on the decision for w, and reports whether w has left the queue.
func (g *Gate) resolve(w *waiter, d Decision) bool {
	switch {
	case d.Refusal != "":
		g.finish(w, &RefusalError{Reason: d.Refusal, Wait: d.Wait})
	case d.Wait == 0:
		w.ticket, g.movedAt = d.Ticket, time.Now()
		g.totals.Requests++
		g.finish(w, nil)
		g.queue.served(w.Lane)
	default:
		g.holds.note(time.Now(), d.Limit)
		err := g.outwaits(w, g.ledger.Forecast(g.now(), g.policy, g.estimate(w.Call), 0, 0))
		if err == nil {
			return false
		}
		g.finish(w, err)
	}
	return true
}

func (g *Gate) finish(w *waiter, err error) {
	w.err, w.limit = err, g.holds.longest(w.joined, time.Now())
	g.queue.remove(w)
	if g.queue.len() == 0 {
		g.holds = g.holds[:0]
	}
	close(w.done)
}

// wakeIn has dispatch called after d, or not at all if d is zero.
func (g *Gate) wakeIn(d time.Duration) {
	if g.link != nil {
		d = g.link.nextSync(d, g.ledger.Load)
	}
	switch {
	case d > 0 && g.timer == nil:
		g.timer = time.AfterFunc(d, func() {
			g.mu.Lock()
			defer g.mu.Unlock()
			g.dispatch()
		})
	case d > 0:
		g.timer.Reset(d)
	case g.timer != nil:
		g.timer.Stop()
	}
}
