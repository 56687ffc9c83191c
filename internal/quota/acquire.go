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
	Route    string
	Size     estimate.Size
	Billed   bool // it may cost tokens, so monthly limits apply
	Lane     int
	Tenant   string
	Resend   bool // an earlier attempt has failed
	Optional bool // the call goes on if this attempt is refused, so no refusal is counted

	Began   time.Time     // when the call did
	Joined  time.Time     // when this attempt began to wait
	Timeout time.Time     // when the caller has said that it will hang up; zero if it has not
	MaxWait time.Duration // for this attempt; zero for no bound
}

// A History is what a call's earlier attempts have met on one quota.
type History struct {
	breaker.History
	Shortfall ledger.Shortfall // what its last 429 has shown of its size
}

// Learn adds a failed attempt to h.
func (h *History) Learn(a ledger.Answer, o Outlook) {
	h.History = o.History
	if a.Outcome == ledger.Limited && a.Spent >= 0 {
		const beyondBelief = 1 << 40
		r := a.Readings[a.Spent]
		h.Shortfall = ledger.Shortfall{Resource: r.Resource, Left: min(r.Remaining, beyondBelief)}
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

var errWithdrawn = errors.New("the attempt has given up its place")

// Acquire waits until an attempt of c may be sent on one of choices. The error is ctx's or a *RefusalError.
//
// The attempt queues for the first choice. While that one is in trouble it queues for the
// next as well, and so on. It keeps its place in each queue, and takes the first room that comes.
func (r *Registry) Acquire(ctx context.Context, c Call, choices []Choice) (*Lease, Wait, error) {
	s := search{registry: r, ctx: ctx, call: c, choices: choices}
	for ctx.Err() == nil {
		found := s.look()
		if ctx.Err() != nil {
			break
		}
		if found.lease != nil {
			return found.lease, s.succeed(found.lease), nil
		}
		if !found.queued {
			return s.fail(s.places[0].err)
		}
		s.sleep(found.lookAgain)
	}
	if len(s.places) == 0 {
		return nil, Wait{}, ctx.Err()
	}
	return s.fail(s.places[0].callerLeft())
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

// A prospect is how an attempt stands in one queue, or in all of its queues together.
type prospect struct {
	lease      *Lease // set if it has been admitted
	queued     bool
	trouble    string    // why it should try the next choice
	hostIsDown bool      // so the other choices, which are on the same host, are of no use
	lookAgain  time.Time // when that could change with no one to wake it; zero for never
}

// look goes through the choices until one has admitted the attempt or is worth waiting for.
func (s *search) look() prospect {
	var all prospect
	for i := range s.choices {
		p := s.review(s.place(i))
		if i == 0 {
			s.trouble = p.trouble
		}
		if p.lease != nil {
			return p
		}
		if p.hostIsDown {
			s.leaveQueuesAfter(i)
			break
		}
		all.queued = all.queued || p.queued
		all.lookAgain = earliest(all.lookAgain, p.lookAgain)
		if p.trouble == "" {
			s.leaveQueuesAfter(i)
			break
		}
	}
	return all
}

// place returns the attempt's place for choice i. It makes one if those before it are all that there are.
func (s *search) place(i int) *Lease {
	if i == len(s.places) {
		s.places = append(s.places, &Lease{waiter: waiter{
			call:    s.call,
			history: s.choices[i].History,
			ctx:     s.ctx,
			movable: i+1 < len(s.choices),
			gate:    s.registry.pin(s.choices[i].Key),
		}})
	}
	return s.places[i]
}

func (s *search) leaveQueuesAfter(i int) {
	for _, l := range s.places[i+1:] {
		l.Release()
	}
	s.places = s.places[:i+1]
}

// review joins l's queue, or checks whether l should still wait there.
func (s *search) review(l *Lease) prospect {
	w := &l.waiter
	g := l.gate
	if g == nil {
		w.err = &RefusalError{Reason: ledger.TooManyQuotas}
		return prospect{trouble: string(ledger.TooManyQuotas)}
	}
	g.Lock()
	defer g.Unlock()
	if w.joined.IsZero() {
		g.joinLocked(w)
	} else if w.queued() {
		g.recheckLocked(w)
	}
	if refusal, ok := errors.AsType[*RefusalError](w.err); ok {
		return prospect{trouble: string(refusal.Reason), hostIsDown: refusal.Reason == ledger.LongOutage && refusal.Cause != nil}
	}
	if !w.queued() {
		return prospect{lease: l}
	}

	if s.woken == nil {
		s.woken = make(chan struct{}, 1)
	}
	w.woken = s.woken
	trouble, troubleAt := g.troubleLocked(w)
	return prospect{
		queued:    true,
		trouble:   trouble,
		lookAgain: earliest(g.nextCheckLocked(w), troubleAt),
	}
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

// succeed gives up every place but the one that has been admitted.
func (s *search) succeed(admitted *Lease) Wait {
	choice := 0
	for i, l := range s.places {
		if l == admitted {
			choice = i
			continue
		}
		l.Release()
	}
	return s.describeWait(choice)
}

// fail gives up every place, and returns what Acquire does for err.
func (s *search) fail(err error) (*Lease, Wait, error) {
	for _, l := range s.places {
		l.Release()
	}
	refusal, refused := errors.AsType[*RefusalError](err)
	if refused && !s.call.Optional {
		s.places[0].Count(func(t *Totals) { t.AddRefusal(refusal.Reason) })
	}
	return nil, s.describeWait(0), err
}

func (s *search) describeWait(choice int) Wait {
	wait := Wait{
		Choice:  choice,
		Trouble: s.trouble,
		Limit:   cmp.Or(s.places[choice].limit, s.places[0].limit),
	}
	if wait.Limit != "" {
		wait.Took = time.Since(s.call.Joined)
	}
	return wait
}

// callerLeft notes that the context of w has ended, and returns the error for its caller.
func (w *waiter) callerLeft() error {
	err := w.ctx.Err()
	g := w.gate
	if g == nil {
		return err
	}
	g.Lock()
	defer g.Unlock()
	now := time.Now()
	if errors.Is(err, context.Canceled) {
		g.patience.hungUp(now, now.Sub(w.call.Began))
		g.totals.Abandoned++
		return err
	}
	g.lateAt = now
	if w.late != nil {
		return w.late
	}
	g.totals.Abandoned++
	return err
}
