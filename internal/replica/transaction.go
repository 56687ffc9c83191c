package replica

import (
	"encoding/json"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

const (
	// minTTL keeps a record that holds no spend, for the sake of what has been learnt.
	minTTL = time.Hour
	// rewriteAfter is the age at which an entry is written again, only to show that its replica is alive.
	rewriteAfter = refreshInterval / 2
)

// A transaction is one atomic update of a record. It belongs to the syncer's goroutine, and needs no lock.
type transaction struct {
	// These are the syncer's, as the sync began. The store repeats the
	// update if another replica writes first, so they are never changed.
	id         string
	spend      ownSpend
	lastRead   snapshot
	ownerClock clock
	clockInUse bool // the owner holds times that were read from ownerClock

	// These are set anew by each try.
	record     *record // nil until the store has been read
	created    bool    // the store had no record
	clock      clock
	othersLoad ledger.Load
	dirty      bool   // the record must be written, even if this replica's entry is the same
	value      []byte // what the store holds if the try succeeds
}

// now is the time of the update, on the ledger's clock.
func (tx *transaction) now() time.Time { return tx.clock.steady }

// changeFor returns the function that the store runs atomically.
func (tx *transaction) changeFor(task syncTask) changeFunc {
	return func(old []byte, storeNow time.Time) ([]byte, time.Duration, error) {
		if err := tx.read(old, storeNow); err != nil {
			return nil, 0, err
		}
		own, err := task.decide()
		if err != nil {
			return nil, 0, err
		}
		if !tx.worthWriting(own) {
			return nil, 0, nil
		}
		ttl, err := task.save()
		if err != nil {
			return nil, 0, err
		}
		return tx.write(own, ttl)
	}
}

// read decodes the stored value, or starts a record. It then brings the record's
// month up to date: with the calendar, with what the store has lost, and with this replica's new spend.
func (tx *transaction) read(old []byte, storeNow time.Time) (err error) {
	tx.value = old
	tx.created = old == nil
	if tx.created {
		tx.record = newRecord()
	} else {
		tx.record, err = decodeRecord(old)
	}
	if err != nil {
		return err
	}
	r := tx.record
	storedOffset := r.ClockOffset
	storedMonth := r.Ledger.Month

	tx.clock = tx.ownerClock.follow(storeNow, r, tx.clockInUse)
	r.ClockOffset = tx.now().Sub(storeNow)
	if tx.created {
		r.Created = tx.now()
	}
	tx.othersLoad = r.loadOfOthers(tx.now(), tx.id)

	today := tx.clock.today()
	r.selectMonth(today)
	r.restore(tx.now(), today, tx.lastRead)
	alreadyAdded := max(tokensOf(r.Replicas[tx.id].Spent, today), tokensOf(tx.spend.synced, today))
	r.Ledger.Month.Tokens += max(0, tokensOf(tx.spend.total, today)-alreadyAdded)

	tx.dirty = r.ClockOffset != storedOffset || r.Ledger.Month != storedMonth
	return nil
}

// worthWriting reports whether other replicas need to see the record with own as this replica's entry.
func (tx *transaction) worthWriting(own entry) bool {
	stored := tx.record.Replicas[tx.id]
	placeChanged := own.Waiting.IsZero() != stored.Waiting.IsZero() || own.Priority != stored.Priority
	entryChanged := placeChanged || own.Load != stored.Load
	stale := tx.now().Sub(stored.Seen) >= rewriteAfter
	return tx.dirty || entryChanged || stale
}

// write encodes the record with own as this replica's entry. It lengthens
// ttl so that a month's spend is kept until that month is over.
func (tx *transaction) write(own entry, ttl time.Duration) ([]byte, time.Duration, error) {
	own.Seen = tx.now()
	own.Spent = tx.spend.total
	tx.record.Replicas[tx.id] = own
	tx.record.dropSilent(tx.now())
	if month := tx.record.Ledger.Month; month.Tokens > 0 {
		ttl = max(ttl, month.End.Sub(tx.clock.today())+ledger.Day)
	}
	value, err := json.Marshal(tx.record)
	tx.value = value
	return value, ttl, err
}
