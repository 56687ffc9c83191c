package replica

import (
	"context"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// budgetName is what an attempt is said to wait for, or be refused by.
const budgetName = "monthly budget"

// Without a limit no decision depends on the budget's record, and syncing it for every call would make all
// replicas contend for one key. So it gets a burst of syncs, enough for a short command, and then one now and then.
const (
	unlimitedSyncBurst    = 10
	unlimitedSyncInterval = 10 * time.Second
)

// A Budget is the month of all quotas together. It has no queue:
// keepers ask it as part of their own decision.
//
// It counts the spend even while it has no limit, so that one which is set later applies to the whole month.
type Budget struct {
	mu             sync.Mutex
	limit          int64 // zero for none
	month          ledger.Month
	clock          clock
	reserved       int64           // by this replica's attempts
	othersReserved int64           // by other replicas' attempts
	waiting        map[*alarm]bool // of the keepers that wait for a reservation to end

	// These are for a store.
	syncer         *syncer // nil without one
	unlimitedSyncs *rate.Limiter
	alarm          alarm
	batches        []*batch // that wait for the next sync; at most one for each keeper
}

func newBudget(r *Replica) *Budget {
	b := &Budget{limit: r.config.MonthlyBudget, waiting: map[*alarm]bool{}}
	if r.config.Store == nil {
		return b
	}
	b.unlimitedSyncs = rate.NewLimiter(rate.Every(unlimitedSyncInterval), unlimitedSyncBurst)
	b.alarm = alarm{lock: &b.mu, onRing: b.publishLocked}
	b.syncer = &syncer{
		replica:   r,
		key:       "budget",
		id:        newID(),
		lock:      &b.mu,
		month:     &b.month,
		clock:     &b.clock,
		beginTask: b.beginSyncLocked,
	}
	return b
}

func (b *Budget) hasLimit() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.limit > 0
}

// SetLimit changes the limit, or removes it if it is zero. It wakes no keeper, so the caller should serve them all.
func (b *Budget) SetLimit(limit int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if limit != b.limit {
		b.limit = limit
		b.publishLocked()
	}
}

// Level describes the budget, and gives the month's spend. The level is nil if there is no limit.
func (b *Budget) Level() (level *ledger.Level, spent int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.limit == 0 {
		return nil, 0
	}
	level = new(b.month.Level(b.clock.today(), b.limit))
	return level, b.month.Tokens
}

func (b *Budget) checkLocked(a ledger.Attempt) ledger.Decision {
	if b.limit == 0 {
		return ledger.Decision{}
	}
	return b.month.Check(b.clock.today(), b.limit, b.reserved+b.othersReserved, a, budgetName)
}

// refusal returns the budget's decision on a if that is to refuse it, and otherwise the zero decision.
func (b *Budget) refusal(a ledger.Attempt) ledger.Decision {
	b.mu.Lock()
	defer b.mu.Unlock()
	d := b.checkLocked(a)
	if d.Refusal == "" {
		return ledger.Decision{}
	}
	if b.syncer != nil {
		b.syncer.recheckLocked()
	}
	return d
}

// reserve joins the budget's decision on a to its quota's, and reserves a's cost
// if it then goes. If a waits for the budget, wake rings when a reservation ends.
func (b *Budget) reserve(a ledger.Attempt, byQuota ledger.Decision, wake *alarm) ledger.Decision {
	b.mu.Lock()
	defer b.mu.Unlock()
	byBudget := b.checkLocked(a)
	if !byBudget.Goes() {
		b.waiting[wake] = true
	}
	d := byQuota.And(byBudget)
	if d.Goes() {
		b.reserved += a.Cost
		b.changedLocked(0)
	}
	return d
}

// settle ends a reservation, and charges tokens.
func (b *Budget) settle(reserved, tokens int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.reserved -= reserved
	b.month.Add(b.clock.today(), tokens)
	b.changedLocked(tokens)
	for wake := range b.waiting {
		go wake.ring() // A queue's lock may not be taken under the budget's.
	}
	clear(b.waiting)
}

// stopWaking forgets the alarm of a keeper that has retired.
func (b *Budget) stopWaking(wake *alarm) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.waiting, wake)
}

// changedLocked tells the store, if there is one, that the reservations have changed and tokens have been spent.
func (b *Budget) changedLocked(tokens int64) {
	if b.syncer == nil {
		return
	}
	b.syncer.addSpendLocked(tokens)
	if b.limit > 0 {
		b.publishLocked()
		return
	}
	if tokens > 0 && b.unlimitedSyncs.Allow() {
		b.publishLocked()
	}
}

// publishLocked asks for a sync, if there is a store.
func (b *Budget) publishLocked() {
	if b.syncer == nil {
		return
	}
	synced := b.syncer.requestLocked()
	if synced == nil { // The store has only just failed.
		b.alarm.setLocked(retryInterval)
	}
}

// await waits until the store has what has been settled, or has failed to take it.
func (b *Budget) await() {
	if b.syncer != nil {
		b.syncer.await()
	}
}

// Flush hands the store all spend, or says why it could not. Under a limit, it also reads the month if it never has.
func (b *Budget) Flush(ctx context.Context) error {
	if b.syncer == nil {
		return nil
	}
	b.mu.Lock()
	if b.limit > 0 && b.syncer.lastRead.at.IsZero() {
		b.syncer.requestLocked()
	}
	b.mu.Unlock()
	return b.syncer.flush(ctx)
}
