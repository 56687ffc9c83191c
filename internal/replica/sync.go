package replica

import (
	"encoding/json"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// minLifetime keeps a record that holds no spend for what has been learnt.
const minLifetime = time.Hour

// A quotaSync is one sync of a shared keeper: what it had at the start, and the result.
type quotaSync struct {
	round
	load     ledger.Load
	events   []event
	fallback []byte // a record to stand in for what the store lacks
	diverged bool   // then it is the keeper's own copy, which has had the events
	waiters  []Waiter
	attempts []ledger.Attempt
	grants   []ledger.Decision // the budget's, for the first attempts

	result   accounts
	value    []byte
	admitted []ledger.Attempt // by index, where the verdict is to go
	verdicts []ledger.Decision
}

// syncOnce asks the budget first, so that the pace is the last thing decided
// before an attempt goes. What the quota then holds back is released at once.
func (k *shared) syncOnce() error {
	k.line.Lock()
	s, mayGo, err := k.begin()
	k.line.Unlock()

	var budgetErr error
	if mayGo {
		s.grants, budgetErr = k.budget.claim(s.attempts)
	}
	if err == nil {
		err = k.link.site.update(k.link.key, s.change)
	}

	k.line.Lock()
	if err != nil {
		s.verdicts = nil
	}
	for i, grant := range s.grants {
		if grant.Goes() && (i >= len(s.verdicts) || !s.verdicts[i].Goes()) {
			k.budget.settle(s.attempts[i].Cost, 0)
		}
	}
	if err != nil {
		k.fail(s, err)
		return err
	}
	k.commit(s)
	if budgetErr != nil {
		k.refuseAll(budgetErr)
	}
	return nil
}

// begin also reports whether the first attempt may go as far as the copy knows.
// If not, the budget is spared a claim.
func (k *shared) begin() (s *quotaSync, mayGo bool, err error) {
	s = &quotaSync{
		round: k.link.newRound(k.clock), result: accounts{policy: k.policy},
		load: k.ownLoad(), events: k.outbox, fallback: k.lastSeen, diverged: k.diverged,
	}
	k.outbox, k.diverged = nil, false
	if s.diverged {
		own := &record{Version: recordVersion}
		if err = own.setLedger(k.clock.now(), &k.ledger); err == nil {
			s.fallback, err = json.Marshal(own)
		}
		s.events = nil
	}
	if k.link.alone() {
		return s, false, err // calls do not wait to see if the store is back
	}
	k.alarm.set(0) // the end of the sync sets it again
	for w := range k.line.Waiters {
		a := w.Attempt()
		if len(s.attempts) > 0 {
			a.Held = 0 // it has yet to become the head
		}
		if s.waiters, s.attempts = append(s.waiters, w), append(s.attempts, a); len(s.waiters) == MaxBatch {
			break
		}
	}
	return s, len(s.attempts) > 0 && (k.budget == nil || k.check(k.clock.now(), s.attempts[0]).Goes()), err
}

// change is the atomic step.
func (s *quotaSync) change(old []byte, stored time.Time) (value []byte, ttl time.Duration, err error) {
	if err := s.open(old, stored); err != nil {
		return nil, 0, err
	}
	now, l := s.clock.steady, &s.result.ledger
	s.result.clock, s.result.month = s.clock, s.record.Ledger.Month
	if err := s.readLedger(now, old == nil); err != nil {
		return nil, 0, err
	}
	l.Load = s.others.Plus(s.load)
	for _, play := range s.events {
		play(l, now)
	}
	l.Load = s.others.Plus(s.load)
	after := entry{place: s.decide(now)}
	after.Load = l.Load.Minus(s.others)
	if s.value = old; !s.changes(after) {
		return nil, 0, nil
	}
	if err := s.record.setLedger(now, l); err != nil {
		return nil, 0, err
	}
	s.value, ttl, err = s.close(after, max(minLifetime, l.InForce(now, s.result.policy)))
	return s.value, ttl, err
}

// readLedger takes the record's ledger, and the fallback's for what that lacks.
// A predictor that neither has is learnt again from the limits.
func (s *quotaSync) readLedger(now time.Time, created bool) error {
	l := &s.result.ledger
	predictor, usable := s.record.predictor()
	*l = ledger.Ledger{Ceilings: s.record.Ledger.Ceilings, Breaker: s.record.Ledger.Breaker, Predictor: predictor}
	s.news = s.news || !usable || s.diverged || len(s.events) > 0
	if !usable {
		l.Predictor = ledger.Relearn(s.record.Limits)
	}
	// A store that has rolled back lacks what the fallback has, as does one that was down.
	rejoins := s.diverged || l.Breaker.Began.Before(s.seen.pausedAt)
	if s.fallback == nil || usable && !rejoins {
		return nil
	}
	fallback, err := decodeRecord(s.fallback)
	if err != nil {
		return err
	}
	own := ledger.Ledger{Ceilings: fallback.Ledger.Ceilings, Breaker: fallback.Ledger.Breaker}
	own.Predictor, _ = fallback.predictor()
	switch {
	case created:
		*l = own
	case rejoins:
		l.Rejoin(now, s.seen.at, own)
		s.news = true
	default:
		l.Predictor = own.Predictor
	}
	return nil
}

// decide goes through the attempts until one must wait, and returns that one's place.
func (s *quotaSync) decide(now time.Time) place {
	s.admitted, s.verdicts = make([]ledger.Attempt, len(s.attempts)), nil
	passes, rivals := &s.record.Passes, s.record.rivals(now, s.id)
	for i, a := range s.attempts {
		own := placeOf(now, a)
		// The attempts of one sync share the turn of the first, or a slow store could not keep up.
		turn := place{now.Add(-s.attempts[0].Held), own.Priority}
		a.Overdue = a.Overdue || passes.overdue(a.Lane)
		d := s.result.check(now, a)
		if d.Goes() && passes.mustYield(now, turn, rivals) {
			d = ledger.Decision{Wait: ledger.UntilWoken, Limit: "other replicas"}
		}
		if i < len(s.grants) {
			d = d.And(s.grants[i])
		} else if d.Goes() {
			return own // the next sync will ask the budget
		}
		switch s.verdicts = append(s.verdicts, d); {
		case d.Goes():
			s.admitted[i] = s.result.ledger.Admit(now, s.result.policy, a)
			passes.count(a.Lane, rivals)
		case d.Refusal == "":
			return own
		}
	}
	return place{}
}

// commit makes the stored ledger the keeper's own, and acts on the verdicts.
func (k *shared) commit(s *quotaSync) {
	// Attempts may have begun or ended here during the sync.
	load := s.result.ledger.Load.Plus(k.ownLoad().Minus(s.load))
	k.ledger, k.clock, k.others, k.lastSeen = s.result.ledger, s.clock, s.others, s.value
	k.link.commit(&s.round, &k.month)
	k.ledger.Load = load
	for _, play := range k.outbox {
		play(&k.ledger, k.clock.now())
	}
	k.ledger.Load = load

	var wait time.Duration
	for i, d := range s.verdicts {
		switch {
		case d.Goes() && !s.waiters[i].Admit(s.admitted[i]):
			GiveBack(k, s.admitted[i])
		case !d.Goes() && s.waiters[i].Hold(d, nil):
			wait = d.Wait
		}
	}
	if len(k.outbox) > 0 || wait == 0 && k.line.Head() != nil {
		k.link.ask()
	}
	k.wakeIn(wait)
}

// fail leaves the keeper to itself. Other replicas' attempts will end unseen, so they are dropped.
func (k *shared) fail(s *quotaSync, err error) {
	k.link.fail(&s.round, &k.month, err)
	k.ledger.Load, k.others = k.ownLoad(), ledger.Load{}
	k.outbox, k.diverged = nil, true
	k.Serve()
}
