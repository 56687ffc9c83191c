package replica

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A quotaSync is a shared keeper's [syncTask]. Only finishLocked touches the keeper's state.
type quotaSync struct {
	keeper *sharedKeeper
	tx     *transaction

	// These are the keeper's, as the sync began.
	ownLoad    ledger.Load
	events     []event
	backup     []byte // a record to stand in for what the store lacks; nil if there is none
	backupErr  error
	diverged   bool // backup is the keeper's own copy, which has had the events
	waiters    []Waiter
	attempts   []ledger.Attempt // one for each waiter
	asksBudget bool

	// These are the budget's answer, for the first few attempts.
	budgetDecisions []ledger.Decision
	budgetErr       error

	// These are set anew by each try.
	result    accounts
	decisions []ledger.Decision // for the first few attempts
	admitted  []ledger.Attempt  // as sent, where the decision is to go
}

func (k *sharedKeeper) beginSyncLocked(tx *transaction) syncTask {
	s := &quotaSync{
		keeper:   k,
		tx:       tx,
		ownLoad:  k.ownLoadLocked(),
		events:   k.outbox,
		backup:   k.lastValue,
		diverged: k.diverged,
		result:   accounts{policy: k.policy},
	}
	k.outbox = nil
	k.diverged = false
	if s.diverged {
		s.backup, s.backupErr = encodeLedger(k.clock.now(), &k.ledger)
		s.events = nil
	}
	if k.syncer.offlineLocked() {
		return s // Calls do not wait to see whether the store is back.
	}

	k.alarm.stopLocked() // The end of the sync sets it again.
	s.waiters, s.attempts = k.batchLocked()
	s.asksBudget = len(s.attempts) > 0 && k.needsBudgetLocked(s.attempts[0])
	return s
}

// needsBudgetLocked reports whether the budget's word could change what becomes of head.
// If the copy shows that head must wait anyway, the budget's record is spared an update.
func (k *sharedKeeper) needsBudgetLocked(head ledger.Attempt) bool {
	if !k.budget.hasLimit() {
		return true // Its word costs nothing.
	}
	return k.check(k.clock.now(), head).Goes() || k.budget.refusal(head).Refusal != ""
}

// batchLocked returns the first waiters, up to [MaxBatch], and their attempts.
func (k *sharedKeeper) batchLocked() (waiters []Waiter, attempts []ledger.Attempt) {
	for w := range k.queue.WaitersLocked {
		a := w.AttemptLocked()
		if len(attempts) > 0 {
			a.AtHead = 0 // It has yet to become the head.
		}
		waiters = append(waiters, w)
		attempts = append(attempts, a)
		if len(waiters) == MaxBatch {
			break
		}
	}
	return waiters, attempts
}

// prepare asks the budget first, so that the pace is the last thing decided before an attempt goes.
func (s *quotaSync) prepare() error {
	if s.asksBudget {
		s.budgetDecisions, s.budgetErr = s.keeper.budget.reserveBatch(s.attempts)
	}
	return s.backupErr
}

func (s *quotaSync) decide() (entry, error) {
	now := s.tx.now()
	s.result.clock = s.tx.clock
	s.result.month = s.tx.record.Ledger.Month
	if err := s.readLedger(now); err != nil {
		return entry{}, err
	}
	l := &s.result.ledger
	replay(s.events, l, now, s.result.policy, s.tx.othersLoad.Plus(s.ownLoad))
	waiting := s.decideOnAttempts(now)
	return entry{Load: l.Load.Minus(s.tx.othersLoad), place: waiting}, nil
}

// replay applies events to l, and leaves it with load, which has had those events already.
func replay(events []event, l *ledger.Ledger, now time.Time, p ledger.Policy, load ledger.Load) {
	l.Load = load
	for _, apply := range events {
		apply(l, now, p)
	}
	l.Load = load
}

// readLedger takes the record's ledger, and the backup's for what that lacks.
// A predictor that neither has is learnt again from the limits.
func (s *quotaSync) readLedger(now time.Time) error {
	l := &s.result.ledger
	stored, hasPredictor := s.tx.record.readLedger()
	*l = stored
	if !hasPredictor {
		l.Predictor = ledger.Relearn(s.tx.record.Limits)
	}
	if !hasPredictor || s.diverged || len(s.events) > 0 {
		s.tx.dirty = true
	}

	// A store that was down lacks what the backup has, and so does one that has been rolled back.
	rolledBack := l.Breaker.Began.Before(s.tx.lastRead.pausedAt)
	storeIsBehind := s.diverged || rolledBack
	needsBackup := storeIsBehind || !hasPredictor
	if !needsBackup || s.backup == nil {
		return nil
	}
	backup, err := decodeRecord(s.backup)
	if err != nil {
		return err
	}
	own, _ := backup.readLedger()
	switch {
	case s.tx.created:
		*l = own
	case storeIsBehind:
		l.Rejoin(now, s.tx.lastRead.at, own)
		s.tx.dirty = true
	default:
		l.Predictor = own.Predictor
	}
	return nil
}

// decideOnAttempts goes through the attempts until one must wait, and returns that one's place.
func (s *quotaSync) decideOnAttempts(now time.Time) place {
	s.admitted = make([]ledger.Attempt, len(s.attempts))
	s.decisions = nil
	turns := s.tx.record.turns(now, s.tx.id, s.result.ledger.Predictor.Flights.Last)
	for i, queued := range s.attempts {
		a := queued
		a.Overdue = a.Overdue || turns.overdue(queued)

		d := s.result.check(now, a)
		// The attempts of one sync share the waiting time of the first, or a slow store could not keep up.
		if d.Goes() && turns.mustYield(queued, s.attempts[0].AtHead) {
			d = ledger.Decision{Wait: ledger.UntilWoken, Limit: "other replicas"}
		}
		if i < len(s.budgetDecisions) {
			d = d.And(s.budgetDecisions[i])
		} else if d.Goes() {
			return turns.placeOf(queued) // The next sync will ask the budget.
		}

		s.decisions = append(s.decisions, d)
		if d.Goes() {
			s.admitted[i] = s.result.ledger.Admit(now, s.result.policy, a)
			turns.sent(queued)
		} else if d.Refusal == "" {
			return turns.placeOf(queued)
		}
	}
	return place{}
}

func (s *quotaSync) save() (time.Duration, error) {
	now := s.tx.now()
	if err := s.tx.record.setLedger(now, &s.result.ledger); err != nil {
		return 0, err
	}
	return max(minTTL, s.result.ledger.InForce(now, s.result.policy)), nil
}

func (s *quotaSync) finishLocked(err error) {
	k := s.keeper
	if err != nil {
		s.decisions = nil
		s.releaseUnusedBudget()
		k.divergeLocked()
		return
	}
	s.releaseUnusedBudget()
	k.adoptLedgerLocked(s)
	wait := k.deliverLocked(s)
	hasUndecidedWaiter := wait == 0 && k.queue.HeadLocked() != nil
	if len(k.outbox) > 0 || hasUndecidedWaiter {
		k.syncer.requestLocked()
	}
	k.scheduleLocked(wait)
	if s.budgetErr != nil {
		k.refuseAllLocked(s.budgetErr)
	}
}

// releaseUnusedBudget ends the reservations of the attempts that the quota has not admitted.
func (s *quotaSync) releaseUnusedBudget() {
	for i, d := range s.budgetDecisions {
		admitted := i < len(s.decisions) && s.decisions[i].Goes()
		if d.Goes() && !admitted {
			s.keeper.budget.settle(s.attempts[i].Cost, 0)
		}
	}
}

// adoptLedgerLocked makes the ledger that s has stored the keeper's copy,
// and applies to it whatever has happened here during the sync.
func (k *sharedKeeper) adoptLedgerLocked(s *quotaSync) {
	loadGained := k.ownLoadLocked().Minus(s.ownLoad)
	k.ledger = s.result.ledger
	k.othersLoad = s.tx.othersLoad
	k.lastValue = s.tx.value
	replay(k.outbox, &k.ledger, k.clock.now(), k.policy, k.ledger.Load.Plus(loadGained))
}

// deliverLocked gives the waiters their decisions, and returns how long the first that remains must wait, or zero.
func (k *sharedKeeper) deliverLocked(s *quotaSync) (wait time.Duration) {
	for i, d := range s.decisions {
		if d.Goes() {
			stillThere := s.waiters[i].AdmitLocked(s.admitted[i])
			if !stillThere {
				GiveBackLocked(k, s.admitted[i])
			}
			continue
		}
		stillWaits := s.waiters[i].DenyLocked(d, nil)
		if stillWaits {
			wait = d.Wait
		}
	}
	return wait
}

// divergeLocked leaves the keeper with its own copy, after a sync has failed.
// Other replicas' attempts will end unseen, so their load is dropped.
func (k *sharedKeeper) divergeLocked() {
	k.ledger.Load = k.ownLoadLocked()
	k.othersLoad = ledger.Load{}
	k.outbox = nil
	k.diverged = true
	k.ServeLocked()
}
