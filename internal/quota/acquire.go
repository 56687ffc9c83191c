package quota

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A Call is what a gate is told of the call that an attempt belongs to.
type Call struct {
	Size      estimate.Size
	Billed    bool // it may cost tokens, so monthly limits apply
	Lane      int
	Tenant    string
	Resend    bool // an earlier attempt has failed
	HasAnswer bool // its caller gets that failure in place of a refusal, so none is counted

	Began   time.Time // when the call did
	Joined  time.Time // when this attempt began to wait
	Timeout time.Time // when the caller has said that it will hang up; zero if it has not
	Until   time.Time // when to give up with ErrNoRoom; zero for never
}

// A History is what a call's earlier attempts have met on one quota.
type History struct {
	breaker.History
	Refused ledger.Shortfall // what its last 429 has shown of its size
}

// Learn adds a failed attempt to h.
func (h *History) Learn(a ledger.Answer, o Outlook) {
	if h.History = o.History; a.Outcome == ledger.Limited && a.Spent >= 0 {
		const beyondBelief = 1 << 40
		r := a.Readings[a.Spent]
		h.Refused = ledger.Shortfall{Resource: r.Resource, Left: min(r.Remaining, beyondBelief)}
	}
}

// A Choice is a quota that a call could draw on.
type Choice struct {
	Key     Key
	History History
}

// A Wait tells how an attempt came by its lease, or by its error.
type Wait struct {
	Choice  int           // the index of the quota that admitted or refused it
	Trouble string        // why it was not the first
	Took    time.Duration // zero if no limit held it
	Limit   string        // what it waited for longest
}

var (
	// ErrNoRoom says that no quota had room by [Call.Until].
	ErrNoRoom = errors.New("no quota has room")

	errWithdrawn = errors.New("the attempt has given up its place")
)

// Acquire waits until an attempt of c may be sent on one of choices. The error
// is ctx's, a *RefusalError or ErrNoRoom.
//
// The attempt queues for the first choice. While that one is in trouble it queues for the
// next as well, and so on. It keeps its place in each queue, and takes the first room that comes.
func (r *Registry) Acquire(ctx context.Context, c Call, choices []Choice) (*Lease, Wait, error) {
	s := search{registry: r, ctx: ctx, call: c, choices: choices, places: make([]*Lease, 0, len(choices))}
	for ctx.Err() == nil {
		switch lease, queued, next := s.look(); {
		case ctx.Err() != nil:
		case lease != nil:
			return lease, s.end(lease, nil), nil
		case !queued:
			err := s.places[0].err
			return nil, s.end(s.places[0], err), err
		case reached(time.Now(), c.Until):
			return nil, s.end(s.places[0], ErrNoRoom), ErrNoRoom
		default:
			s.sleep(earliest(next, c.Until))
		}
	}
	if len(s.places) == 0 {
		return nil, Wait{}, ctx.Err()
	}
	err := s.places[0].callerLeft()
	return nil, s.end(s.places[0], err), err
}

// A search is one attempt's wait for any of its choices.
type search struct {
	registry *Registry
	ctx      context.Context
	call     Call
	choices  []Choice
	places   []*Lease // in the queues of the first few choices
	trouble  string   // of the first
	woken    chan struct{}
}

// look goes through the choices until one has admitted the attempt or is worth
// waiting for. If the attempt is still queued, it also returns when to look again.
func (s *search) look() (admitted *Lease, queued bool, next time.Time) {
	for i, choice := range s.choices {
		if i == len(s.places) {
			w := waiter{call: s.call, history: choice.History, ctx: s.ctx, movable: i+1 < len(s.choices), gate: s.registry.pin(choice.Key)}
			s.places = append(s.places, &Lease{waiter: w})
		}
		p := s.review(s.places[i])
		if i == 0 {
			s.trouble = p.trouble
		}
		if !p.queued && p.trouble == "" {
			return s.places[i], false, time.Time{}
		}
		if queued, next = queued || p.queued, earliest(next, p.next); p.trouble == "" {
			for _, later := range s.places[i+1:] {
				later.Release()
			}
			s.places = s.places[:i+1]
			break
		}
	}
	return nil, queued, next
}

// A prospect is how an attempt stands in one queue. It has been admitted if it is not queued and has no trouble.
type prospect struct {
	queued  bool
	trouble string    // why it should try the next choice
	next    time.Time // when that could change with no one to wake it; zero for never
}

// review joins l's queue, or checks whether l should still wait there.
func (s *search) review(l *Lease) prospect {
	w, g := &l.waiter, l.gate
	if g == nil {
		w.err = &RefusalError{Reason: ledger.TooManyQuotas}
		return prospect{trouble: string(ledger.TooManyQuotas)}
	}
	g.Lock()
	defer g.Unlock()
	if w.joined.IsZero() {
		g.join(w)
	} else if w.queued() {
		if err := g.check(w); err != nil {
			g.finish(w, err)
			g.keeper.Serve()
		}
	}
	if refusal, ok := errors.AsType[*RefusalError](w.err); ok {
		return prospect{trouble: string(refusal.Reason)}
	} else if !w.queued() {
		return prospect{}
	}
	if s.woken == nil {
		s.woken = make(chan struct{}, 1)
	}
	w.woken = s.woken
	return w.prospect()
}

func (w *waiter) prospect() prospect {
	p := prospect{queued: true, next: earliest(w.waitEnd(), w.call.Timeout)}
	if !w.movable {
		return p
	}
	var moveAt time.Time // It leaves time for an answer from elsewhere.
	if deadline := w.deadline(); !deadline.IsZero() {
		half := deadline.Sub(w.joined) / 2
		moveAt = deadline.Add(-min(cmp.Or(w.gate.patience.need(), half), half))
	}
	switch v := w.gate.keeper.View(); {
	case v.Ledger.Breaker.Failing(v.Now):
		p.trouble = string(ledger.LongOutage)
	case w.late != nil || reached(time.Now(), moveAt):
		p.trouble = string(ledger.Deadline)
	default:
		p.next = earliest(p.next, moveAt)
	}
	return p
}

func (s *search) sleep(until time.Time) {
	var due <-chan time.Time
	if !until.IsZero() {
		timer := time.NewTimer(max(1, time.Until(until)))
		defer timer.Stop()
		due = timer.C
	}
	select {
	case <-s.woken:
	case <-s.ctx.Done():
	case <-due:
	}
}

// end gives up every place but that of an attempt which is to be sent, and describes the wait.
func (s *search) end(last *Lease, err error) (wait Wait) {
	for i, l := range s.places {
		if l == last {
			wait.Choice = i
		}
		if l != last || err != nil {
			l.Release()
		}
	}
	if refusal, refused := errors.AsType[*RefusalError](err); refused && !s.call.HasAnswer {
		last.Count(func(t *Totals) { t.AddRefusal(refusal.Reason) })
	} else if err == nil {
		last.gate.announce()
	}
	if wait.Trouble, wait.Limit = s.trouble, cmp.Or(last.limit, s.places[0].limit); wait.Limit != "" {
		wait.Took = time.Since(s.call.Joined)
	}
	return wait
}

// callerLeft notes that the context of w has ended, and returns the error for its caller.
func (w *waiter) callerLeft() error {
	g, now, err := w.gate, time.Now(), w.ctx.Err()
	if g == nil {
		return err
	}
	g.Lock()
	defer g.Unlock()
	if errors.Is(err, context.Canceled) {
		g.patience.hungUp(now, now.Sub(w.call.Began))
	} else if g.lateAt = now; w.late != nil {
		return w.late
	}
	g.totals.Abandoned++
	return err
}

// Release gives up a lease that will not be used.
func (l *Lease) Release() {
	if g := l.gate; g != nil {
		g.Lock()
		g.withdraw(&l.waiter)
		g.Unlock()
		g.registry.unpin(g)
	}
}
