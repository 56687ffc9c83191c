package quota

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/replica"
)

// DefaultMaxQueue is how many calls may wait for one quota, unless the user says otherwise.
const DefaultMaxQueue = 50_000

// maxPasses is how many attempts may pass the head of a lane before it goes.
const maxPasses = replica.MaxPasses

// A queue has a lane for each priority. Within a lane, tenants' flows take fair shares.
type queue struct {
	lanes   [ledger.Lanes]fairShares
	tenants tenants
	passes  passes
	len     int
	since   time.Time // when it was last empty
	sends   int       // attempts admitted since then
}

func (q *queue) push(w *waiter) {
	f := w.flow
	if f.tokens += w.tokens; w.keepsTurn() {
		w.moveTo(&f.returned)
	} else {
		w.moveTo(&f.arrived)
	}
	if f.len() == 1 {
		q.lanes[w.call.Lane].startWaiting(f)
	}
	q.tenants.count(f.tenant, 1, 0)
	if q.len++; q.len == 1 {
		q.since, q.sends = w.joined, 0
	}
}

func (q *queue) remove(w *waiter) {
	f := w.flow
	f.tokens -= w.tokens
	if w.moveTo(nil); f.len() == 0 {
		q.lanes[w.call.Lane].stopWaiting(f)
	}
	q.tenants.count(f.tenant, -1, 0)
	q.len--
}

// sent notes that w, which has left the queue, has been admitted.
func (q *queue) sent(w *waiter) {
	w.charged, q.sends = w.cost(), q.sends+1
	q.lanes[w.call.Lane].send(w.flow, w.charged)
	q.tenants.count(w.flow.tenant, 0, 1)
	q.passes = q.passes.after(w.call.Lane, q.heads())
}

// ended replaces what w was expected to cost its tenant by what it did.
func (q *queue) ended(w *waiter, cost float64) {
	q.lanes[w.call.Lane].charge(w.flow, cost-w.charged)
	q.tenants.count(w.flow.tenant, 0, -1)
}

// ahead is the least that would go before w, if nobody left.
func (q *queue) ahead(w *waiter) (b ledger.Backlog) {
	count := func(f *flow, most int) int {
		n := min(f.returned.Len()+f.arrived.Len(), most)
		if n > 0 {
			b.Attempts, b.Tokens = b.Attempts+n, b.Tokens+f.tokens/int64(f.len())*int64(n)
		}
		return n
	}
	if !w.keepsTurn() {
		count(w.flow, q.len)
	}
	passers := (b.Attempts+1)*maxPasses - q.passes[w.call.Lane]
	for lane := range w.call.Lane {
		if f := q.lanes[lane].first(); f != nil {
			passers -= count(f, passers)
		}
	}
	return b
}

// firstFlows yields the flow that goes next in each lane, the most urgent first.
func (q *queue) firstFlows(yield func(*flow) bool) {
	for lane := range q.lanes {
		if f := q.lanes[lane].first(); f != nil && !yield(f) {
			return
		}
	}
}

// all yields every waiter, in no order.
func (q *queue) all(yield func(*waiter) bool) {
	for _, t := range q.tenants.byName {
		for _, f := range t.flows {
			if f == nil {
				continue
			}
			for w := f.next(nil); w != nil; w = f.next(w) {
				if !yield(w) {
					return
				}
			}
		}
	}
}

func (q *queue) heads() (heads [ledger.Lanes]*waiter) {
	for lane := range heads {
		if f := q.lanes[lane].first(); f != nil {
			heads[lane] = f.next(nil)
		}
	}
	return heads
}

func (q *queue) head() *waiter { return q.passes.choose(q.heads()) }

// inOrder yields the waiters in the order in which they would be served.
func (q *queue) inOrder(yield func(*waiter) bool) {
	var (
		lanes [ledger.Lanes]preview
		heads [ledger.Lanes]*waiter
	)
	for lane := range lanes {
		lanes[lane] = q.lanes[lane].preview()
		heads[lane] = lanes[lane].next()
	}
	passes := q.passes
	for w := passes.choose(heads); w != nil && yield(w); w = passes.choose(heads) {
		heads[w.call.Lane] = lanes[w.call.Lane].next()
		passes = passes.after(w.call.Lane, heads)
	}
}

// passes count, for each lane, the attempts that have gone before its head.
type passes [ledger.Lanes]int

// choose returns the most urgent of the lanes' heads, unless another has been passed too often.
func (p passes) choose(heads [ledger.Lanes]*waiter) (chosen *waiter) {
	for lane, head := range heads {
		if head != nil && (chosen == nil || p[lane] >= maxPasses) {
			chosen = head
		}
	}
	return chosen
}

// after counts an attempt of lane as having passed the less urgent lanes that wait.
func (p passes) after(lane int, heads [ledger.Lanes]*waiter) passes {
	for i := range p {
		switch {
		case i == lane || heads[i] == nil:
			p[i] = 0
		case i > lane:
			p[i]++
		}
	}
	return p
}
