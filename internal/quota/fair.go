package quota

import (
	"slices"

	"github.com/mistralrate/mistralrate/internal/ranked"
)

// fairShares divides a quota among flows by start-time fair queuing (Goyal, Vin
// and Cheng, 1996). Each flow has a tag, which grows by the cost of every call
// that it sends, and the waiting flow with the lowest tag goes next. A flow that
// starts to wait is moved up to the tag that went last, so idle time earns no credit.
//
// Each method takes logarithmic time in the number of flows that wait.
type fairShares struct {
	waiting ranked.Heap[float64, *flow]
	lastTag float64
}

// A share is a flow's part of fairShares. Its rank is the flow's tag.
type share = ranked.Slot[float64, *flow]

// first returns the flow that goes next, or nil if none waits.
func (s *fairShares) first() *flow {
	if first := s.waiting.First(); first != nil {
		return first.Thing
	}
	return nil
}

func (s *fairShares) startWaiting(f *flow) { s.waiting.Set(&f.share, f, max(f.share.Rank, s.lastTag)) }

func (s *fairShares) stopWaiting(f *flow) { s.waiting.Remove(&f.share) }

// send notes that f sends a call, which is expected to cost so much.
func (s *fairShares) send(f *flow, cost float64) {
	s.lastTag = max(s.lastTag, f.share.Rank)
	s.charge(f, cost)
}

// charge adds to what f has spent. A negative cost is a refund.
func (s *fairShares) charge(f *flow, cost float64) {
	if f.share.InHeap() {
		s.waiting.Set(&f.share, f, f.share.Rank+cost)
	} else {
		f.share.Rank += cost
	}
}

// A preview lists waiters in the order in which they would go, and changes nothing.
// It looks only at the flows that it has reached, however many wait.
type preview struct {
	shares *fairShares
	turns  []turn
}

// A turn is a flow's next waiter in a preview, with the tag that the flow would have by then.
type turn struct {
	share
	waiter *waiter
}

func (s *fairShares) preview() preview {
	p := preview{shares: s}
	if f := s.first(); f != nil {
		p.turns = []turn{{f.share, f.next(nil)}}
	}
	return p
}

// next returns the next waiter, or nil.
func (p *preview) next() *waiter {
	if len(p.turns) == 0 {
		return nil
	}
	first := 0
	for i := range p.turns {
		if p.turns[i].Before(&p.turns[first].share) {
			first = i
		}
	}
	w, f := p.turns[first].waiter, p.turns[first].Thing
	if w == f.next(nil) { // The flow's first turn uncovers those that come after it.
		for _, s := range p.shares.waiting.Children(&f.share) {
			p.turns = append(p.turns, turn{*s, s.Thing.next(nil)})
		}
	}
	p.turns[first].Rank += w.cost()
	if p.turns[first].waiter = f.next(w); p.turns[first].waiter == nil {
		p.turns = slices.Delete(p.turns, first, first+1)
	}
	return w
}
