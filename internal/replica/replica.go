// Package replica keeps a transport's accounts: in memory, or in step with a
// store that other processes share. Each transport on a store is a replica.
//
// A [Keeper] holds one quota's ledger and decides on the attempts in its queue.
// The queue cannot tell whether there is a store. The [Budget] holds the month
// of all quotas together.
//
// With a store, each keeper and the budget have a record there, and a copy of it
// here. A sync brings the two together in one atomic update: syncer.go runs it,
// transaction.go has the steps that are the same for every record, and
// quotasync.go and budgetsync.go have the rest.
//
// # Locks
//
// A keeper is guarded by its queue's lock, and the budget by its own. A method
// whose name ends in Locked needs the lock of its receiver held. The order is the
// queue's, then the budget's, then the [Replica]'s. None is held while the store is called.
package replica

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A Store holds records for many processes. The root package documents it.
type Store interface {
	Update(ctx context.Context, key string, change changeFunc) error
}

type changeFunc = func(old []byte, now time.Time) (value []byte, ttl time.Duration, err error)

// ErrSetAside is a store's error for a damaged value that it has moved away, so that the next update finds none.
var ErrSetAside = errors.New("the damaged value has been set aside")

// Config says where accounts are kept. Its hooks are never called under a lock.
type Config struct {
	Store         Store           // nil for memory
	StoreRequired bool            // refuse calls while the store fails
	StoreChanged  func(err error) // the store has begun to fail, or works again if err is nil
	SetAside      func(err error) // the store has returned [ErrSetAside]
	MonthlyBudget int64           // zero for none
}

// A Replica makes the keepers of one transport, and holds what they have in common.
type Replica struct {
	config Config
	Budget *Budget

	mu      sync.Mutex
	failing map[*syncer]error // at most one for each live keeper, and one for the budget
}

// New returns a replica that has no keepers yet.
func New(c Config) *Replica {
	r := &Replica{config: c, failing: map[*syncer]error{}}
	r.Budget = newBudget(r)
	return r
}

// NewKeeper returns the keeper of the quota that is stored under name, and is known to have spent month.
func (r *Replica) NewKeeper(name string, policy ledger.Policy, month ledger.Month, queue Queue) Keeper {
	local := newLocalKeeper(policy, month, queue, r.Budget)
	if r.config.Store == nil {
		return local
	}
	return newSharedKeeper(local, r, "quota:"+name)
}

// update is the store's Update, except that a damaged value which has been set aside is no failure.
func (r *Replica) update(key string, change changeFunc) error {
	err := r.config.Store.Update(context.Background(), key, change)
	if !errors.Is(err, ErrSetAside) {
		return err
	}
	r.config.SetAside(err)
	return r.config.Store.Update(context.Background(), key, change)
}

// StoreErr returns the error of some record whose last sync failed, or nil.
func (r *Replica) StoreErr() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, err := range r.failing {
		return err
	}
	return nil
}

// setStoreErr notes how the last sync of s ended. It reports whether the
// store has just begun to fail, or has just begun to work for every record.
func (r *Replica) setStoreErr(s *syncer, err error) (changed bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	wasFailing := len(r.failing) > 0
	if err != nil {
		r.failing[s] = err
	} else {
		delete(r.failing, s)
	}
	isFailing := len(r.failing) > 0
	return isFailing != wasFailing
}
