package replica

import (
	"context"
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// MaxBatch bounds the attempts that a keeper decides on at once.
const MaxBatch = 64

// A Keeper holds one quota's accounts, and decides on the attempts in its [Queue].
// The queue's lock guards it. Await and Flush wait for the store, so that lock must not be held for them.
type Keeper interface {
	// ServeLocked decides on the queue from its head, now or as soon as a store has
	// answered, and again whenever a wait has run out.
	ServeLocked()
	// RefusalLocked says at once if waiting would be of no use to a.
	RefusalLocked(a ledger.Attempt) ledger.Decision
	// ArriveLocked tells the ledger that a has come to the queue.
	ArriveLocked(a ledger.Attempt)
	// ObserveLocked gives the ledger the head of the answer to a, which has been admitted.
	ObserveLocked(a ledger.Attempt, answer ledger.Answer)
	// SettleLocked ends a, and charges tokens to the ledger, the month and the budget.
	SettleLocked(a ledger.Attempt, answer ledger.Answer, tokens int64)
	// ViewLocked returns the accounts as this process last knew them.
	ViewLocked() View
	// SetPolicyLocked changes the configured limits, from the next decision on.
	SetPolicyLocked(p ledger.Policy)
	// RetireLocked stops the keeper for good, unless it holds spend that its store lacks.
	RetireLocked() (retired bool)

	// Await waits until the store has what has been settled, or has failed to take it.
	Await()
	// Flush hands over all spend, or says why it could not.
	Flush(ctx context.Context) error
}

// A View is valid while the queue's lock is held.
type View struct {
	Ledger *ledger.Ledger
	Now    time.Time // on the ledger's clock
	Month  *ledger.Month
	Today  time.Time // on the month's
}

// A Queue is what a keeper sees of the attempts that wait for its quota.
type Queue interface {
	sync.Locker
	// HeadLocked returns the waiter who should go next, or nil.
	HeadLocked() Waiter
	// WaitersLocked yields those who wait, in the order in which they should go.
	WaitersLocked(yield func(Waiter) bool)
}

// A Waiter is an attempt in a [Queue], whose lock guards it. It may leave while a store is being asked.
type Waiter interface {
	// AttemptLocked describes the attempt to the ledger.
	AttemptLocked() ledger.Attempt
	// AdmitLocked takes the waiter out of the queue, to be sent as a.
	AdmitLocked(a ledger.Attempt) (wasQueued bool)
	// DenyLocked gives it a decision to wait or a refusal. The error is the store's, if that is the cause.
	DenyLocked(d ledger.Decision, storeErr error) (stillWaits bool)
}

// GiveBackLocked undoes the admission of an attempt that was never sent. It needs the lock of k's queue.
func GiveBackLocked(k Keeper, a ledger.Attempt) {
	unsent := ledger.Answer{Outcome: ledger.Unsent}
	k.ObserveLocked(a, unsent)
	k.SettleLocked(a, unsent, 0)
}
