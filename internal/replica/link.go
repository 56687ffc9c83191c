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

const (
	pollEvery    = 100 * time.Millisecond // while waiting on another replica
	refreshEvery = 500 * time.Millisecond // while waiting on the clock
	renewEvery   = loadLife / 3           // while attempts are in flight
	retryEvery   = time.Second            // while the store fails
	retryFor     = time.Hour              // after the last call; then only for spend that it lacks,
	retryIdle    = time.Minute            // and this often
)

// A link ties a quota or the budget to its record. It runs one sync at a time,
// and sees to it that the replica's spend is added to the record exactly once.
type link struct {
	site *Site
	key  string
	id   string      // of this replica
	lock sync.Locker // its owner's
	// syncOnce is called without the lock and returns with it.
	syncOnce func() error

	contribution
	running, next chan struct{} // closed when that sync ends; nil if there is none

	err      error // of the last sync
	failedAt time.Time
	usedAt   time.Time
	retired  bool
}

// A contribution is what a replica has spent, and what it knows of the record's month.
type contribution struct {
	spent ledger.Month // by this replica
	acked ledger.Month // the part of spent that the store is known to have
	owed  int64        // the rest, and any from a month that has ended
	seen  sighting
}

func newID() string { return rand.Text()[:12] }

func (k *link) spend(today time.Time, tokens int64) {
	k.spent.Add(today, tokens)
	k.owed += tokens
	k.usedAt = time.Now()
}

// alone reports whether the owner decides on its own copy, since the store fails.
func (k *link) alone() bool { return k.err != nil && !k.site.StoreRequired }

// ask has a sync begin soon, and returns a channel that is closed when it has
// ended. Requests that come during one sync share the next. The channel is nil
// if the store has only just failed.
func (k *link) ask() <-chan struct{} {
	if k.err != nil && (k.running != nil && k.alone() || time.Since(k.failedAt) < retryEvery) {
		return nil
	}
	if k.running == nil {
		k.running = make(chan struct{})
		go k.run()
		return k.running
	}
	if k.next == nil {
		k.next = make(chan struct{})
	}
	return k.next
}

// recheck follows a refusal on the owner's own copy, since the store may have
// lost the spend that it refuses for.
func (k *link) recheck(now time.Time) {
	if k.usedAt = time.Now(); now.Sub(k.seen.at) > retryEvery {
		k.ask()
	}
}

func (k *link) run() {
	for more := true; more; {
		err := k.syncOnce()
		changed := !k.retired && k.site.note(k, err)
		close(k.running)
		k.running, k.next = k.next, nil
		more = k.running != nil
		k.lock.Unlock()
		if changed {
			k.site.StoreChanged(err)
		}
	}
}

// commit takes in a round that the store has accepted, and updates the owner's month.
func (k *link) commit(r *round, month *ledger.Month) {
	k.err, k.acked, k.seen = nil, r.spent, r.record.sighting(r.clock.steady)
	k.owed -= r.owed
	k.spent.Advance(r.clock.today())
	k.acked.Advance(r.clock.today())
	k.readMonth(r, month)
}

// readMonth sets month to the one that r has read, plus what has been spent here since r began.
func (k *link) readMonth(r *round, month *ledger.Month) {
	today := r.clock.today()
	*month = r.record.Ledger.Month
	month.Add(today, tokensOf(k.spent, today)-tokensOf(r.spent, today))
}

// fail takes in a round that has failed. A store that is full can still be read, and then its month counts.
func (k *link) fail(r *round, month *ledger.Month, err error) {
	k.err, k.failedAt = err, time.Now()
	if r.record != nil {
		k.readMonth(r, month)
	}
	if k.next != nil {
		close(k.next)
		k.next = nil
	}
}

// nextSync shortens the owner's wait (zero for none) to when the store needs it.
func (k *link) nextSync(wait time.Duration, inFlight bool) time.Duration {
	var due time.Duration
	switch {
	case k.err != nil && (inFlight || wait > 0 || !k.retired && time.Since(k.usedAt) < retryFor):
		due = retryEvery
	case k.err != nil && k.owed > 0:
		due = retryIdle
	case wait >= ledger.UntilWoken:
		due = pollEvery
	case wait > 0:
		due = refreshEvery
	case inFlight:
		due = renewEvery
	}
	if wait > 0 {
		return min(wait, due)
	}
	return due
}

// syncing returns a channel that is closed when the syncs asked for so far have ended, or nil.
func (k *link) syncing() <-chan struct{} { return cmp.Or(k.next, k.running) }

// await waits for the syncs that are under way, unless the store is failing.
func (k *link) await() {
	k.lock.Lock()
	done, failing := k.syncing(), k.err != nil
	k.lock.Unlock()
	if done != nil && !failing {
		<-done
	}
}

// flush waits for the syncs that are under way, and syncs now if the store lacks any spend.
func (k *link) flush(ctx context.Context) error {
	k.lock.Lock()
	defer k.lock.Unlock()
	// The first wait may be for a sync that began before the spend.
	for try := 0; try < 2 && (k.owed > 0 || k.running != nil && k.err == nil) && ctx.Err() == nil; try++ {
		if k.owed > 0 {
			k.failedAt = time.Time{}
			k.ask()
		}
		done := k.syncing()
		k.lock.Unlock()
		select {
		case <-done:
		case <-ctx.Done():
		}
		k.lock.Lock()
	}
	if err := cmp.Or(ctx.Err(), k.err); k.owed > 0 && err != nil {
		return fmt.Errorf("the store lacks at least %d tokens of spend: %w", k.owed, err)
	}
	return nil
}
