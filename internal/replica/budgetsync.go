package replica

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A batch is the attempts of one quota's sync, which ask for their reservations together.
type batch struct {
	attempts  []ledger.Attempt
	decisions []ledger.Decision // nil until the store has decided
}

// reserveBatch is reserve in the store, for attempts in their order until one must
// wait. The error is the store's, if calls may not go without it.
func (b *Budget) reserveBatch(attempts []ledger.Attempt) ([]ledger.Decision, error) {
	batch := &batch{attempts: attempts}
	synced := b.submit(batch)
	if synced != nil {
		<-synced
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	if batch.decisions != nil {
		return batch.decisions, nil
	}
	if b.limit > 0 && b.syncer.replica.config.StoreRequired {
		return nil, b.syncer.err
	}
	decisions, cost := decideBatch(&b.month, b.clock.today(), b.limit, b.reserved+b.othersReserved, attempts)
	b.reserved += cost
	return decisions, nil
}

// submit gives batch to the next sync, and returns a channel that is closed when
// that has ended. It returns nil if the store need not or cannot decide.
func (b *Budget) submit(batch *batch) <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.limit == 0 {
		return nil
	}
	b.syncer.markUsedLocked()
	synced := b.syncer.requestLocked()
	if synced == nil || b.syncer.offlineLocked() {
		return nil
	}
	b.batches = append(b.batches, batch)
	return synced
}

// decideBatch decides on attempts until one must wait, and also returns the cost of those that go.
func decideBatch(month *ledger.Month, today time.Time, limit, reserved int64, attempts []ledger.Attempt) (decisions []ledger.Decision, cost int64) {
	for _, a := range attempts {
		d := month.Check(today, limit, reserved+cost, a, budgetName)
		decisions = append(decisions, d)
		if d.Goes() {
			cost += a.Cost
		} else if d.Refusal == "" {
			break
		}
	}
	return decisions, cost
}

// A budgetSync is the budget's [syncTask]. Only finishLocked touches the budget's state.
type budgetSync struct {
	budget *Budget
	tx     *transaction

	// These are the budget's, as the sync began.
	limit    int64
	reserved int64
	batches  []*batch

	// These are set anew by each try.
	decisions     [][]ledger.Decision // for each batch
	newlyReserved int64
}

func (b *Budget) beginSyncLocked(tx *transaction) syncTask {
	s := &budgetSync{budget: b, tx: tx, limit: b.limit, reserved: b.reserved, batches: b.batches}
	b.batches = nil
	return s
}

func (s *budgetSync) prepare() error { return nil }

func (s *budgetSync) decide() (entry, error) {
	s.decisions = nil
	s.newlyReserved = 0
	month := &s.tx.record.Ledger.Month
	for _, batch := range s.batches {
		reserved := s.tx.othersLoad.Reserved + s.reserved + s.newlyReserved
		decisions, cost := decideBatch(month, s.tx.clock.today(), s.limit, reserved, batch.attempts)
		s.decisions = append(s.decisions, decisions)
		s.newlyReserved += cost
	}
	if s.limit == 0 {
		return entry{}, nil // Nothing would renew or end a reservation in time.
	}
	return entry{Load: ledger.Load{Reserved: s.reserved + s.newlyReserved}}, nil
}

func (s *budgetSync) save() (time.Duration, error) { return minTTL, nil }

func (s *budgetSync) finishLocked(err error) {
	b := s.budget
	if err != nil {
		b.othersReserved = 0 // Their attempts will end unseen.
		b.batches = nil      // Their sync has been called off.
	} else {
		b.othersReserved = s.tx.othersLoad.Reserved
		b.reserved += s.newlyReserved
		for i, batch := range s.batches {
			batch.decisions = s.decisions[i]
		}
	}
	hasReservations := b.limit > 0 && b.reserved > 0
	b.alarm.setLocked(b.syncer.intervalLocked(0, hasReservations))
}
