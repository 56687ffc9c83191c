package quota

import (
	"container/list"
	"slices"

	"github.com/mistralrate/mistralrate/internal/ranked"
)

// A fairQueue divides a quota among flows by start-time fair queuing (Goyal, Vin and Cheng, 1996).
// Each flow has a tag, which grows by the cost of every call that it sends, and the
// waiting flow with the lowest tag goes next. The usual call costs 1.
//
// A flow that starts to wait is moved up to the floor, which trails the tags of the busiest flows
// by [credit]. So a light flow is served before a heavy one, and longer idleness earns no more.
//
// Each method takes logarithmic time in the number of flows that wait.
type fairQueue struct {
	waiting ranked.Heap[float64, *flow]
	floor   float64

	// aside has the light flows whose calls are all set aside, in the order in which that happened.
	// They go after the other light flows, the newest first, as such calls do within a flow.
	aside list.List
}

const (
	// credit is how many calls a newcomer may send before a flood has its next turn.
	credit = 8
	// A flow is heavy once it has used half of its credit. The other half lets a
	// flood that is passed again and again become light, so that it does not starve.
	heavyFrom = credit / 2
)

// A tag is a flow's place in a fairQueue.
type tag = ranked.Slot[float64, *flow]

// heavy reports whether f has lately had more of the quota than a newcomer may.
func (q *fairQueue) heavy(f *flow) bool { return q.heavyAt(f.tag.Rank) }

func (q *fairQueue) heavyAt(rank float64) bool { return rank >= q.floor+heavyFrom }

// first returns the flow that goes next, or nil if none waits.
func (q *fairQueue) first() *flow {
	lowest := q.waiting.First()
	if lowest != nil && !q.heavy(lowest.Thing) {
		return lowest.Thing
	}
	if newest := q.aside.Back(); newest != nil {
		return flowAt(newest)
	}
	if lowest != nil {
		return lowest.Thing
	}
	return nil
}

// add has f wait by its tag, unless it does already.
func (q *fairQueue) add(f *flow) {
	if f.tag.InHeap() {
		return
	}
	q.remove(f)
	q.waiting.Set(&f.tag, f, max(f.tag.Rank, q.floor))
}

func (q *fairQueue) remove(f *flow) {
	q.waiting.Remove(&f.tag)
	if f.amongAside != nil {
		q.aside.Remove(f.amongAside)
		f.amongAside = nil
	}
}

// send notes that f sends a call, which is expected to cost so much.
func (q *fairQueue) send(f *flow, cost float64) {
	others := q.waiting.Len() + q.aside.Len()
	if f.len() > 0 {
		others--
		q.add(f) // If it was set aside, its next call may not be.
	}
	if others > 0 && !q.floods(f) {
		// Flows that come and go never push the floor up by their tags. So it rises
		// by one call in each round of them, or they would starve everyone else.
		q.floor += cost / float64(others+1)
	}
	q.floor = max(q.floor, f.tag.Rank-credit)
	q.charge(f, cost)
}

// floods reports whether f, which has just sent a call, has a backlog that should make it heavy. While calls
// are timing out, a short one does not count: a heavy flow is not set aside, so it would spend its turns on them.
func (q *fairQueue) floods(f *flow) bool {
	timingOut := q.aside.Len() > 0 || f.aside.Len() > 0
	if timingOut {
		return f.len() >= heavyFrom
	}
	return f.len() > 0
}

// charge adds to what f has spent. A negative cost is a refund.
func (q *fairQueue) charge(f *flow, cost float64) {
	if f.tag.InHeap() {
		q.waiting.Set(&f.tag, f, f.tag.Rank+cost)
	} else {
		f.tag.Rank += cost
	}
}

// reorder has setAside look at the flows that could go next, and sets aside those with no other calls left.
func (q *fairQueue) reorder(setAside func(*flow)) {
	for q.aside.Len() > 0 {
		oldest := flowAt(q.aside.Front())
		setAside(oldest)
		if oldest.allAside() {
			break
		}
		q.add(oldest)
	}
	for q.waiting.Len() > 0 {
		f := q.waiting.First().Thing
		setAside(f)
		if !f.allAside() || q.heavy(f) {
			return
		}
		q.waiting.Remove(&f.tag)
		f.amongAside = q.aside.PushBack(f)
	}
}

func flowAt(e *list.Element) *flow { return e.Value.(*flow) }

// A preview lists waiters in about the order in which they would go, and changes nothing.
// It looks only at the flows that it has reached, however many wait.
type preview struct {
	queue   *fairQueue
	cursors []cursor
	aside   *waiter // the next waiter of the flows that are set aside
}

// A cursor is a flow's next waiter in a preview, with the tag that the flow would have by then.
type cursor struct {
	tag    tag
	waiter *waiter
}

func (q *fairQueue) preview() preview {
	p := preview{queue: q}
	if first := q.waiting.First(); first != nil {
		p.reach(first)
	}
	if newest := q.aside.Back(); newest != nil {
		p.aside = flowAt(newest).head()
	}
	return p
}

func (p *preview) reach(t *tag) {
	p.cursors = append(p.cursors, cursor{tag: *t, waiter: t.Thing.head()})
}

// next returns the next waiter, or nil.
func (p *preview) next() *waiter {
	if len(p.cursors) == 0 {
		return p.nextAside()
	}
	lowest := 0
	for i := range p.cursors {
		if p.cursors[i].tag.Before(&p.cursors[lowest].tag) {
			lowest = i
		}
	}
	if p.aside != nil && p.queue.heavyAt(p.cursors[lowest].tag.Rank) {
		return p.nextAside()
	}
	return p.advance(lowest)
}

// advance returns the waiter at cursor i, and moves that cursor on.
func (p *preview) advance(i int) *waiter {
	w := p.cursors[i].waiter
	f := w.flow
	if w == f.head() { // Reaching a flow uncovers those that come after it in the heap.
		for _, child := range p.queue.waiting.Children(&f.tag) {
			p.reach(child)
		}
	}
	p.cursors[i].tag.Rank += w.cost()
	p.cursors[i].waiter = f.after(w)
	if p.cursors[i].waiter == nil {
		p.cursors = slices.Delete(p.cursors, i, i+1)
	}
	return w
}

func (p *preview) nextAside() *waiter {
	w := p.aside
	if w == nil {
		return nil
	}
	p.aside = w.flow.after(w)
	if older := w.flow.amongAside.Prev(); p.aside == nil && older != nil {
		p.aside = flowAt(older).head()
	}
	return w
}
