package quota

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// DefaultMaxQueue is how many calls may wait for one quota, unless the user says otherwise.
const DefaultMaxQueue = 50_000

// A queue has a lane for each priority. The most urgent lane goes first, unless another is overdue.
type queue struct {
	lanes   [ledger.Lanes]lane
	tenants tenants
	passes  ledger.Passes
	len     int
	byLane  [ledger.Lanes]int // how many of them wait in each lane
	since   time.Time         // when it was last empty
	sends   int               // attempts admitted since then
}

func (q *queue) laneOf(w *waiter) *lane { return &q.lanes[w.call.Lane] }

func (q *queue) push(w *waiter) {
	if q.len == 0 {
		q.since = w.joined
		q.sends = 0
	}
	q.len++
	q.byLane[w.call.Lane]++
	q.laneOf(w).push(w)
	w.flow.tenant.Queued++
	q.tenants.update(w.flow.tenant)
}

func (q *queue) remove(w *waiter) {
	q.len--
	q.byLane[w.call.Lane]--
	q.laneOf(w).drop(w)
	w.flow.tenant.Queued--
	q.tenants.update(w.flow.tenant)
}

// sent notes that w, which has left the queue, has been admitted.
func (q *queue) sent(w *waiter) {
	q.sends++
	w.charged = w.cost()
	q.laneOf(w).send(w.flow, w.charged)
	q.passes = q.passes.After(w.call.Lane, q.heads().waiting())
}

// ended replaces what w was expected to cost its tenant by what it did.
func (q *queue) ended(w *waiter, cost float64) {
	q.laneOf(w).charge(w.flow, cost-w.charged)
	w.flow.tenant.InFlight--
	q.tenants.update(w.flow.tenant)
}

// setAside lets newer calls, of any tenant, pass those whose callers may leave.
func (q *queue) setAside(mayLeave func(*waiter) bool) {
	for i := range q.lanes {
		lane := &q.lanes[i]
		lane.reorder(func(f *flow) { f.setAside(mayLeave, lane.latestJoin) })
	}
}

// makesWayFor returns the waiter who must leave a full queue so that w can join it, or nil.
// That is the last call of the lowest priority, of the tenant who has most such calls waiting.
func (q *queue) makesWayFor(w *waiter) *waiter {
	for lane := ledger.Lanes - 1; lane >= w.call.Lane; lane-- {
		longest := q.lanes[lane].longest.First()
		if longest == nil {
			continue
		}
		if lane > w.call.Lane || longest.Thing.len() > w.flow.len()+1 {
			return longest.Thing.last()
		}
	}
	return nil
}

// ahead is the least that would go before w, if nobody left.
func (q *queue) ahead(w *waiter) ledger.Backlog {
	var ahead ledger.Backlog
	add := func(f *flow, most int) (added int) {
		added = min(f.returned.Len()+f.arrived.Len(), most)
		if added > 0 {
			ahead.Attempts += added
			ahead.Tokens += f.tokens / int64(f.len()) * int64(added)
		}
		return added
	}
	willPass := w.flow.leavesRoomForHurried() && ledger.Hurried(w.timeout())
	if !willPass && !w.keepsPlace() {
		add(w.flow, q.len)
	}
	passesLeft := (ahead.Attempts+1)*ledger.MaxPasses - q.passes[w.call.Lane]
	for lane := range w.call.Lane {
		if f := q.lanes[lane].first(); f != nil {
			passesLeft -= add(f, passesLeft)
		}
	}
	return ahead
}

// firstFlows yields the flow that goes next in each lane, the most urgent first.
func (q *queue) firstFlows(yield func(*flow) bool) {
	for lane := range q.lanes {
		if f := q.lanes[lane].first(); f != nil && !yield(f) {
			return
		}
	}
}

// head returns the waiter who goes next, or nil.
func (q *queue) head() *waiter { return q.heads().choose(q.passes) }

// inOrder yields the waiters in the order in which they would be served.
func (q *queue) inOrder(yield func(*waiter) bool) {
	var (
		previews [ledger.Lanes]preview
		next     heads
	)
	for lane := range previews {
		previews[lane] = q.lanes[lane].preview()
		next[lane] = previews[lane].next()
	}
	passes := q.passes
	for {
		w := next.choose(passes)
		if w == nil || !yield(w) {
			return
		}
		next[w.call.Lane] = previews[w.call.Lane].next()
		passes = passes.After(w.call.Lane, next.waiting())
	}
}

// heads has the first waiter of each lane, or nil.
type heads [ledger.Lanes]*waiter

func (q *queue) heads() heads {
	var h heads
	for lane := range h {
		h[lane] = q.lanes[lane].head()
	}
	return h
}

// choose returns the most urgent head, unless another has been passed too often.
func (h heads) choose(passes ledger.Passes) *waiter {
	var chosen *waiter
	for lane, head := range h {
		if head != nil && (chosen == nil || passes.Overdue(lane)) {
			chosen = head
		}
	}
	return chosen
}

func (h heads) waiting() (waiting [ledger.Lanes]bool) {
	for lane, head := range h {
		waiting[lane] = head != nil
	}
	return waiting
}
