package replica

import (
	"context"
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A Budget is the month of all quotas together. It has no queue: keepers ask it
// as part of their own decision, and their locks come before its own.
// A nil Budget allows everything.
type Budget struct {
	limit int64

	mu       sync.Mutex
	month    ledger.Month
	clock    clock
	reserved int64           // by this replica
	others   int64           // and by the rest
	blocked  map[*alarm]bool // of the keepers that wait for a reservation to end

	link   *link // nil without a store
	alarm  alarm
	claims []*claim // at most one for each keeper
}

// A claim asks the store for a reservation for each attempt.
type claim struct {
	attempts []ledger.Attempt
	grants   []ledger.Decision
}

func newBudget(s *Site) *Budget {
	b := &Budget{limit: s.MonthlyBudget, blocked: map[*alarm]bool{}}
	if s.Store != nil {
		b.link = &link{site: s, key: "budget", id: newID(), lock: &b.mu, syncOnce: b.syncOnce}
		b.alarm = alarm{lock: &b.mu, serve: b.share}
	}
	return b
}

const budgetName = "monthly budget"

func (b *Budget) check(a ledger.Attempt) ledger.Decision {
	return b.month.Check(b.clock.today(), b.limit, b.reserved+b.others, a, budgetName)
}

// refusal is the budget's decision on a, if that is to refuse it.
func (b *Budget) refusal(a ledger.Attempt) ledger.Decision {
	if b == nil {
		return ledger.Decision{}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	d := b.check(a)
	if d.Refusal == "" {
		return ledger.Decision{}
	}
	if b.link != nil {
		b.link.recheck(b.clock.now())
	}
	return d
}

// reserve adds the budget's word to a quota's decision, and reserves a's cost
// if it then goes. If a waits for the budget, wake rings when that has changed.
func (b *Budget) reserve(a ledger.Attempt, quota ledger.Decision, wake *alarm) ledger.Decision {
	if b == nil {
		return quota
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	own := b.check(a)
	d := quota.And(own)
	if d.Goes() {
		b.reserved += a.Cost
		b.share()
	} else if !own.Goes() {
		b.blocked[wake] = true
	}
	return d
}

// settle ends a reservation, and charges tokens.
func (b *Budget) settle(reserved, tokens int64) {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.reserved -= reserved
	if b.month.Add(b.clock.today(), tokens); b.link != nil {
		b.link.spend(b.clock.today(), tokens)
	}
	b.share()
	for wake := range b.blocked {
		go wake.ring()
	}
	clear(b.blocked)
}

func (b *Budget) forget(wake *alarm) {
	if b != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.blocked, wake)
	}
}

// Level describes the budget, and gives the month's spend.
func (b *Budget) Level() (ledger.Level, int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.month.Level(b.clock.today(), b.limit), b.month.Tokens
}

// Flush hands the store all spend, or says why it could not. It reads the month too, if it never has.
func (b *Budget) Flush(ctx context.Context) error {
	if b == nil || b.link == nil {
		return nil
	}
	b.mu.Lock()
	if b.link.seen.at.IsZero() {
		b.link.ask()
	}
	b.mu.Unlock()
	return b.link.flush(ctx)
}

// share tells the store, if there is one, of a change.
func (b *Budget) share() {
	if b.link != nil && b.link.ask() == nil {
		b.alarm.set(retryEvery)
	}
}

func (b *Budget) await() {
	if b != nil {
		b.link.await()
	}
}

// claim is reserve in the store, for attempts in their order until one must
// wait. The error is the store's, if calls may not go without it.
func (b *Budget) claim(attempts []ledger.Attempt) ([]ledger.Decision, error) {
	if b == nil {
		return make([]ledger.Decision, len(attempts)), nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	c := &claim{attempts: attempts}
	b.link.usedAt = time.Now()
	if done := b.link.ask(); done != nil && !b.link.alone() {
		b.claims = append(b.claims, c)
		b.mu.Unlock()
		<-done
		b.mu.Lock()
	}
	if c.grants != nil {
		return c.grants, nil
	}
	if b.link.site.StoreRequired {
		return nil, b.link.err
	}
	grants, cost := grant(&b.month, b.clock.today(), b.limit, b.reserved+b.others, attempts)
	b.reserved += cost
	return grants, nil
}

// grant decides on attempts until one must wait, and returns the cost of those that go.
func grant(month *ledger.Month, today time.Time, limit, reserved int64, attempts []ledger.Attempt) (grants []ledger.Decision, cost int64) {
	for _, a := range attempts {
		d := month.Check(today, limit, reserved+cost, a, budgetName)
		if grants = append(grants, d); d.Goes() {
			cost += a.Cost
		} else if d.Refusal == "" {
			break
		}
	}
	return grants, cost
}

func (b *Budget) syncOnce() error {
	b.mu.Lock()
	r, claims, reserved := b.link.newRound(b.clock), b.claims, b.reserved
	b.claims = nil
	b.mu.Unlock()

	var granted int64
	grants := make([][]ledger.Decision, len(claims))
	err := b.link.site.update(b.link.key, func(old []byte, stored time.Time) ([]byte, time.Duration, error) {
		if err := r.open(old, stored); err != nil {
			return nil, 0, err
		}
		granted = 0
		for i, c := range claims {
			var cost int64
			grants[i], cost = grant(&r.record.Ledger.Month, r.clock.today(), b.limit, r.others.Reserved+reserved+granted, c.attempts)
			granted += cost
		}
		if after := (entry{Load: ledger.Load{Reserved: reserved + granted}}); r.changes(after) {
			return r.close(after, minLifetime)
		}
		return nil, 0, nil
	})

	b.mu.Lock()
	if err != nil {
		b.link.fail(&r, &b.month, err)
		b.others, b.claims = 0, nil
	} else {
		b.link.commit(&r, &b.month)
		b.clock, b.others = r.clock, r.others.Reserved
		b.reserved += granted
		for i, c := range claims {
			c.grants = grants[i]
		}
	}
	b.alarm.set(b.link.nextSync(0, b.reserved > 0))
	return err
}
