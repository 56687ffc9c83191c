package replica

import (
	"context"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A sharedKeeper decides in the store.
//
// The local keeper inside it is a copy of the stored ledger, kept current with this
// replica's events, so it can take over at any moment. Each sync replays those
// events on the stored ledger, admits what it can there, and makes the result the copy.
type sharedKeeper struct {
	*localKeeper
	syncer *syncer

	othersLoad ledger.Load // the part of the copy's load that other replicas hold
	outbox     []event     // at most four for each attempt that arrives or is in flight during one sync
	diverged   bool        // events have been dropped, so the copy knows what the store does not
	lastValue  []byte      // the record as the last sync left it
}

// An event is something that has happened to the copy, and has yet to happen to the stored ledger.
type event func(l *ledger.Ledger, now time.Time, p ledger.Policy)

func newSharedKeeper(local *localKeeper, r *Replica, key string) *sharedKeeper {
	k := &sharedKeeper{localKeeper: local}
	k.syncer = &syncer{
		replica:   r,
		key:       key,
		id:        newID(),
		lock:      k.queue,
		month:     &k.month,
		clock:     &k.clock,
		beginTask: k.beginSyncLocked,
		lastRead:  snapshot{month: k.month},
	}
	k.alarm.onRing = k.ServeLocked
	return k
}

func (k *sharedKeeper) ServeLocked() {
	synced := k.syncer.requestLocked()
	if k.syncer.offlineLocked() {
		wait := k.decideLocked(k.admitOfflineLocked)
		k.scheduleLocked(wait)
		return
	}
	if synced == nil { // The store is required, and has only just failed.
		k.refuseAllLocked(k.syncer.err)
		k.scheduleLocked(0)
	}
}

// scheduleLocked sets the alarm for the next sync. The queue's head must wait for wait, which is zero if none waits.
func (k *sharedKeeper) scheduleLocked(wait time.Duration) {
	inFlight := k.ownLoadLocked().Calls > 0
	k.alarm.setLocked(k.syncer.intervalLocked(wait, inFlight))
}

func (k *sharedKeeper) ownLoadLocked() ledger.Load { return k.ledger.Load.Minus(k.othersLoad) }

func (k *sharedKeeper) refuseAllLocked(storeErr error) {
	refusal := ledger.Decision{Refusal: ledger.StoreDown, Wait: retryInterval}
	for w := k.queue.HeadLocked(); w != nil; w = k.queue.HeadLocked() {
		w.DenyLocked(refusal, storeErr)
	}
}

// postLocked keeps e for the next sync. While the store is down, that would take
// memory without bound, so e is dropped, and the whole copy is merged in later.
func (k *sharedKeeper) postLocked(e event) {
	k.syncer.markUsedLocked()
	if k.syncer.err != nil && k.syncer.running == nil {
		k.diverged = true
		return
	}
	k.outbox = append(k.outbox, e)
}

func (k *sharedKeeper) admitOfflineLocked(now time.Time, p ledger.Policy, a ledger.Attempt) ledger.Attempt {
	k.postLocked(func(l *ledger.Ledger, now time.Time, p ledger.Policy) { l.Admit(now, p, a) })
	return k.ledger.Admit(now, p, a)
}

func (k *sharedKeeper) RefusalLocked(a ledger.Attempt) ledger.Decision {
	k.syncer.markUsedLocked()
	d := k.localKeeper.RefusalLocked(a)
	if d.Refusal != "" {
		k.syncer.recheckLocked()
	}
	return d
}

func (k *sharedKeeper) ArriveLocked(a ledger.Attempt) {
	news := k.ledger.Arrive(k.clock.now(), a)
	if news {
		k.postLocked(func(l *ledger.Ledger, now time.Time, _ ledger.Policy) { l.Arrive(now, a) })
	}
}

func (k *sharedKeeper) ObserveLocked(a ledger.Attempt, answer ledger.Answer) {
	k.localKeeper.ObserveLocked(a, answer)
	k.postLocked(func(l *ledger.Ledger, now time.Time, p ledger.Policy) { l.Observe(now, p, a, answer) })
}

func (k *sharedKeeper) SettleLocked(a ledger.Attempt, answer ledger.Answer, tokens int64) {
	k.localKeeper.SettleLocked(a, answer, tokens)
	k.syncer.addSpendLocked(tokens)
	k.postLocked(func(l *ledger.Ledger, now time.Time, p ledger.Policy) { l.Settle(now, p, a, answer, tokens) })
}

func (k *sharedKeeper) RetireLocked() bool {
	if k.syncer.spend.unsynced > 0 {
		return false
	}
	k.syncer.retireLocked()
	return k.localKeeper.RetireLocked()
}

func (k *sharedKeeper) Await() {
	k.syncer.await()
	// A budget with no limit only counts, which is not worth a second wait for a store that has failed.
	if k.budget.hasLimit() || !k.syncer.failing() {
		k.budget.await()
	}
}

func (k *sharedKeeper) Flush(ctx context.Context) error { return k.syncer.flush(ctx) }
