package quota

import (
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

const (
	// maxAccounts is how many of the accounts last used are sure to be remembered.
	maxAccounts = 1024
	// A quota that has waited for a shared limit for starvedAfter goes before the others. It
	// asks again ten times a second, so one that has been silent for stoppedAfter waits no more.
	starvedAfter = 2 * time.Second
	stoppedAfter = 1500 * time.Millisecond
)

// An account follows this process's calls to all the models of one key, because a limit
// that no header shows may be for all of them together. Its lock comes after a gate's.
type account struct {
	mu       sync.Mutex
	sent     ledger.LastSecond
	inFlight int
	waiting  map[*gate]sharedWait // the quotas that wait for such a limit
}

type sharedWait struct{ since, askedAt time.Time }

// accountOfLocked returns the account that key's quota belongs to.
func (r *Registry) accountOfLocked(key Key) *account {
	key.Model = ""
	a, ok := r.accounts.Get(key)
	if !ok {
		a = &account{waiting: map[*gate]sharedWait{}}
		r.accounts.Set(key, a)
	}
	return a
}

// An accountShare is one gate's part of its account. The gate's lock guards it.
type accountShare struct {
	*account
	owner       *gate
	ownSent     ledger.LastSecond
	ownInFlight int
}

// admitted counts an attempt that is sent at t.
func (s *accountShare) admitted(t time.Time) {
	s.ownSent.Add(t, 1)
	s.ownInFlight++
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sent.Add(t, 1)
	s.inFlight++
	delete(s.waiting, s.owner)
}

// ended frees the place of an attempt that was sent at t. If it was not counted, the second gets it back too.
func (s *accountShare) ended(t time.Time, counted bool) {
	s.ownInFlight--
	s.mu.Lock()
	defer s.mu.Unlock()
	s.inFlight--
	if !counted {
		s.ownSent.Add(t, -1)
		s.sent.Add(t, -1)
	}
}

// waits notes that the gate's queue is held by a limit for all models.
func (s *accountShare) waits(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	wait, ok := s.waiting[s.owner]
	if !ok {
		wait.since = now
	}
	wait.askedAt = now
	s.waiting[s.owner] = wait
}

// otherModels describes the account's other quotas.
func (s *accountShare) otherModels(now time.Time) ledger.OtherModels {
	s.mu.Lock()
	defer s.mu.Unlock()
	return ledger.OtherModels{
		LastSecond: max(0, s.sent.Count(now)-s.ownSent.Count(now)),
		InFlight:   s.inFlight - s.ownInFlight,
		GoFirst:    s.anotherIsStarvedLocked(now),
	}
}

// anotherIsStarvedLocked reports whether another quota has waited long, and longer than this one. It needs the account's lock.
func (s *accountShare) anotherIsStarvedLocked(now time.Time) bool {
	before := now.Add(-starvedAfter)
	if own, ok := s.waiting[s.owner]; ok {
		before = earliest(before, own.since)
	}
	starved := false
	for g, wait := range s.waiting {
		if now.Sub(wait.askedAt) > stoppedAfter {
			delete(s.waiting, g)
		} else if wait.since.Before(before) {
			starved = true
		}
	}
	return starved
}
