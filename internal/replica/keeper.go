package replica

import (
	"context"
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// MaxBatch bounds the attempts that a keeper decides on at once.
const MaxBatch = 64

// A Keeper holds one quota's accounts and decides on the attempts in its [Line].
// Call Flush and Await without the line's lock, and the other methods with it.
type Keeper interface {
	// Serve decides on the line from its head, now or as soon as a store has
	// answered, and again whenever a wait has run out.
	Serve()
	// Refusal says at once if waiting would be of no use to a.
	Refusal(a ledger.Attempt) ledger.Decision
	// Arrive is the ledger's, for an attempt that has come to the line.
	Arrive(a ledger.Attempt)
	// Observe and Settle are the ledger's, for an attempt that has been admitted.
	Observe(a ledger.Attempt, answer ledger.Answer)
	Settle(a ledger.Attempt, answer ledger.Answer, tokens int64)
	// View returns the accounts as this process last knew them.
	View() View
	// SetPolicy changes the configured limits, from the next Serve on.
	SetPolicy(p ledger.Policy)

	// Retire stops the keeper for good, unless it holds spend that its store lacks.
	Retire() bool
	// Await waits until the store has what has been settled, or has failed to take it.
	Await()
	// Flush hands over all spend, or says why it could not.
	Flush(ctx context.Context) error
}

// A View is valid while the line's lock is held.
type View struct {
	Ledger *ledger.Ledger
	Now    time.Time // on the ledger's clock
	Month  *ledger.Month
	Today  time.Time // on the month's
}

// A Line is a queue, as its keeper sees it. Its lock guards the keeper too.
type Line interface {
	sync.Locker
	// Head returns the waiter who should go next, or nil.
	Head() Waiter
	// Waiters yields those who wait, in the order in which they should go.
	Waiters(yield func(Waiter) bool)
}

// A Waiter is an attempt in a [Line]. It may leave while a store is being asked.
type Waiter interface {
	Attempt() ledger.Attempt
	// Admit takes the waiter out of the line, and reports whether it was still there.
	Admit(a ledger.Attempt) bool
	// Hold gives a decision that does not let it go, and reports whether it waits on.
	// The error is the store's, if that is why.
	Hold(d ledger.Decision, err error) bool
}

// GiveBack undoes the admission of an attempt that was never sent.
func GiveBack(k Keeper, a ledger.Attempt) {
	unsent := ledger.Answer{Outcome: ledger.Unsent}
	k.Observe(a, unsent)
	k.Settle(a, unsent, 0)
}
