package replica

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// How often a record is synced when nothing else causes it.
const (
	pollInterval      = 100 * time.Millisecond // while an attempt waits on another replica
	refreshInterval   = 500 * time.Millisecond // while an attempt waits for a limit to come back
	heartbeatInterval = loadTTL / 3            // while attempts are in flight
	retryInterval     = time.Second            // while the store fails

	// After idleAfter with no call, a failed store is tried only for spend that it lacks.
	idleAfter         = time.Hour
	idleRetryInterval = time.Minute
)

// A syncer keeps its owner, a keeper or the budget, in step with one record. It runs one
// sync at a time, and sees to it that this replica's spend is added to the record exactly once.
type syncer struct {
	replica *Replica
	key     string // of the record
	id      string // of this replica's entry in it

	// The owner's lock guards every field below it.
	lock      sync.Locker
	month     *ledger.Month               // the owner's
	clock     *clock                      // the owner's
	beginTask func(*transaction) syncTask // is called with the lock held

	spend    ownSpend
	lastRead snapshot

	// Each channel is closed when its sync ends, and is nil if there is no such sync.
	running chan struct{}
	next    chan struct{}

	err      error // of the last sync
	failedAt time.Time
	usedAt   time.Time
	retired  bool
}

// A syncTask is the owner's part in one sync. Its methods are called in this order.
type syncTask interface {
	// prepare does what has to come before the update. An error fails the sync.
	prepare() error
	// decide works on the record that has been read, and returns this replica's new entry.
	// The store calls it again if another replica writes first.
	decide() (entry, error)
	// save puts the rest of decide's result in the record, and says how long to keep it at least.
	// It is skipped if the record is not worth writing.
	save() (ttl time.Duration, err error)
	// finishLocked gives the owner the result, or the store's error.
	finishLocked(err error)
}

// ownSpend is what this replica has spent on a record.
type ownSpend struct {
	total    ledger.Month
	synced   ledger.Month // the part of total that the store is known to have
	unsynced int64        // the rest, and any from a month that has ended
}

func newID() string { return rand.Text()[:12] }

func (s *syncer) addSpendLocked(tokens int64) {
	s.spend.total.Add(s.clock.today(), tokens)
	s.spend.unsynced += tokens
	s.markUsedLocked()
}

func (s *syncer) markUsedLocked() { s.usedAt = time.Now() }

// offlineLocked reports whether the owner decides on its own copy, because the store fails.
func (s *syncer) offlineLocked() bool { return s.err != nil && !s.replica.config.StoreRequired }

// retireLocked says that the owner is gone, so that its errors no longer count.
func (s *syncer) retireLocked() {
	s.retired = true
	s.replica.setStoreErr(s, nil)
}

// requestLocked has a sync begin soon, and returns a channel that is closed when it has
// ended. Requests that come during one sync share the next. While the store
// fails it is tried only now and then, and at other times the channel is nil.
func (s *syncer) requestLocked() <-chan struct{} {
	justFailed := s.err != nil && time.Since(s.failedAt) < retryInterval
	alreadyRetrying := s.offlineLocked() && s.running != nil
	if justFailed || alreadyRetrying {
		return nil
	}
	if s.running == nil {
		s.running = make(chan struct{})
		go s.run()
		return s.running
	}
	if s.next == nil {
		s.next = make(chan struct{})
	}
	return s.next
}

// recheckLocked reads the record again after a refusal on the owner's own copy,
// since the store may no longer hold the spend that caused it.
func (s *syncer) recheckLocked() {
	s.markUsedLocked()
	if s.clock.now().Sub(s.lastRead.at) > retryInterval {
		s.requestLocked()
	}
}

// run syncs until no further sync has been requested.
func (s *syncer) run() {
	for {
		tx, task := s.begin()
		err := task.prepare()
		if err == nil {
			err = s.replica.update(s.key, tx.changeFor(task))
		}
		storeChanged, more := s.finish(tx, task, err)
		if storeChanged {
			s.replica.config.StoreChanged(err)
		}
		if !more {
			return
		}
	}
}

func (s *syncer) begin() (*transaction, syncTask) {
	s.lock.Lock()
	defer s.lock.Unlock()
	tx := &transaction{
		id:         s.id,
		spend:      s.spend,
		lastRead:   s.lastRead,
		ownerClock: *s.clock,
		clockInUse: s.clock.isSet() || s.offlineLocked(),
	}
	return tx, s.beginTask(tx)
}

// finish takes in the result of a sync, and wakes those who wait for it. It reports
// whether the store has begun or ceased to fail, and whether another sync has been requested.
func (s *syncer) finish(tx *transaction, task syncTask, err error) (storeChanged, more bool) {
	s.lock.Lock()
	defer s.lock.Unlock()
	if err != nil {
		s.failLocked(tx, err)
	} else {
		s.commitLocked(tx)
	}
	task.finishLocked(err)
	if !s.retired {
		storeChanged = s.replica.setStoreErr(s, err)
	}

	close(s.running)
	s.running = s.next
	s.next = nil
	return storeChanged, s.running != nil
}

func (s *syncer) commitLocked(tx *transaction) {
	s.err = nil
	s.lastRead = tx.record.snapshot(tx.now())
	*s.clock = tx.clock

	today := tx.clock.today()
	s.spend.unsynced -= tx.spend.unsynced
	s.spend.synced = tx.spend.total
	s.spend.synced.Advance(today)
	s.spend.total.Advance(today)
	s.adoptMonthLocked(tx)
}

func (s *syncer) failLocked(tx *transaction, err error) {
	s.err = err
	s.failedAt = time.Now()
	if tx.record != nil { // A store that is full can still be read, and then its month counts.
		s.adoptMonthLocked(tx)
	}
	if s.next != nil { // The next sync would fail too.
		close(s.next)
		s.next = nil
	}
}

// adoptMonthLocked gives the owner the month that tx has read, plus what has been spent here since tx began.
func (s *syncer) adoptMonthLocked(tx *transaction) {
	today := tx.clock.today()
	spentSince := tokensOf(s.spend.total, today) - tokensOf(tx.spend.total, today)
	*s.month = tx.record.Ledger.Month
	s.month.Add(today, spentSince)
}

// intervalLocked returns how long until the next sync, or zero if none is needed.
// The owner's first attempt must wait for wait, which is zero if none waits.
func (s *syncer) intervalLocked(wait time.Duration, inFlight bool) time.Duration {
	if s.err != nil {
		return s.retryIntervalLocked(wait, inFlight)
	}
	switch {
	case wait >= ledger.UntilWoken:
		return pollInterval
	case wait > 0:
		return min(wait, refreshInterval)
	case inFlight:
		return heartbeatInterval
	}
	return 0
}

// retryIntervalLocked is intervalLocked for a store that fails.
func (s *syncer) retryIntervalLocked(wait time.Duration, inFlight bool) time.Duration {
	recentlyUsed := !s.retired && time.Since(s.usedAt) < idleAfter
	switch {
	case wait > 0:
		return min(wait, retryInterval)
	case inFlight || recentlyUsed:
		return retryInterval
	case s.spend.unsynced > 0:
		return idleRetryInterval
	}
	return 0
}

// pendingLocked returns a channel that is closed when the syncs requested so far have ended, or nil if they have.
func (s *syncer) pendingLocked() <-chan struct{} { return cmp.Or(s.next, s.running) }

// await waits for the syncs that are under way, unless the store is failing.
func (s *syncer) await() {
	s.lock.Lock()
	pending := s.pendingLocked()
	failing := s.err != nil
	s.lock.Unlock()
	if pending != nil && !failing {
		<-pending
	}
}

func (s *syncer) failing() bool {
	s.lock.Lock()
	defer s.lock.Unlock()
	return s.err != nil
}

// flush waits for the syncs that are under way, and syncs now if the store lacks any spend.
func (s *syncer) flush(ctx context.Context) error {
	// It waits twice, since the first wait may be for a sync that began before the spend.
	for try := 0; try < 2 && ctx.Err() == nil; try++ {
		pending := s.requestFlush()
		if pending == nil {
			break
		}
		select {
		case <-pending:
		case <-ctx.Done():
		}
	}

	s.lock.Lock()
	defer s.lock.Unlock()
	err := cmp.Or(ctx.Err(), s.err)
	if err == nil || s.spend.unsynced <= 0 {
		return nil
	}
	return fmt.Errorf("the store lacks at least %d tokens of spend: %w", s.spend.unsynced, err)
}

// requestFlush returns what flush should wait for, or nil if there is nothing.
func (s *syncer) requestFlush() <-chan struct{} {
	s.lock.Lock()
	defer s.lock.Unlock()
	if s.spend.unsynced > 0 {
		s.failedAt = time.Time{} // Even a store that has only just failed is tried.
		s.requestLocked()
		return s.pendingLocked()
	}
	if s.err != nil {
		return nil
	}
	return s.pendingLocked()
}
