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
	Update(ctx context.Context, key string, change func(old []byte, now time.Time) ([]byte, time.Duration, error)) error
}

// ErrSetAside is a store's error for a damaged value that it has moved away, so that the next update finds none.
var ErrSetAside = errors.New("the damaged value has been set aside")

// Config says where accounts are kept.
type Config struct {
	Store         Store           // nil for memory
	StoreRequired bool            // refuse calls while it fails
	StoreChanged  func(err error) // it has begun or ceased to fail; never called under a lock
	SetAside      func(err error) // it has returned [ErrSetAside]; never called under a lock
	MonthlyBudget int64           // zero for none
}

// A Site makes the keepers of one transport, and holds what they have in common.
type Site struct {
	Config
	Budget *Budget // nil without one

	mu      sync.Mutex
	failing map[*link]error // of live keepers, so no more than there are quotas
}

// NewSite returns a site that has no keepers yet.
func NewSite(c Config) *Site {
	s := &Site{Config: c, failing: map[*link]error{}}
	if c.MonthlyBudget > 0 {
		s.Budget = newBudget(s)
	}
	return s
}

// NewKeeper returns the keeper of the quota that is stored under name, and is known to have spent month.
func (s *Site) NewKeeper(name string, policy ledger.Policy, month ledger.Month, line Line) Keeper {
	k := &local{accounts: accounts{policy: policy, month: month}, line: line, budget: s.Budget}
	k.alarm = alarm{lock: line, serve: k.Serve}
	if s.Store == nil {
		return k
	}
	return share(k, s, "quota:"+name)
}

// update is the store's, except that a damaged value which has been set aside is no failure.
func (s *Site) update(key string, change func([]byte, time.Time) ([]byte, time.Duration, error)) error {
	err := s.Store.Update(context.Background(), key, change)
	if !errors.Is(err, ErrSetAside) {
		return err
	}
	s.SetAside(err)
	return s.Store.Update(context.Background(), key, change)
}

// StoreErr returns the error of some keeper whose last sync failed, or nil.
func (s *Site) StoreErr() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, err := range s.failing {
		return err
	}
	return nil
}

// note reports whether the store has begun to fail, or has ceased to for every link.
func (s *Site) note(k *link, err error) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	wasWell := len(s.failing) == 0
	if delete(s.failing, k); err != nil {
		s.failing[k] = err
	}
	return wasWell != (len(s.failing) == 0)
}
