package replica

import (
	"encoding/json"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A round is the part of a sync that quotas and the budget have in common. The
// store repeats it if another replica writes first, so it changes none of its inputs.
type round struct {
	id string
	contribution
	before     clock
	clockInUse bool

	record *record // nil until the store has been read
	clock  clock
	others ledger.Load
	news   bool // the record has to be written, whatever becomes of our entry
}

func (k *link) newRound(c clock) round {
	return round{id: k.id, contribution: k.contribution, before: c, clockInUse: !c.setAt.IsZero() || k.alone()}
}

// open reads the stored value, or starts a record, and adds this replica's new spend.
func (r *round) open(old []byte, stored time.Time) (err error) {
	if old == nil {
		r.record = &record{Version: recordVersion, Replicas: map[string]entry{}, Epoch: newID()}
	} else if r.record, err = decodeRecord(old); err != nil {
		return err
	}
	offset, month := r.record.ClockOffset, r.record.Ledger.Month
	r.clock = r.before.follow(stored, r.record, r.clockInUse)
	now, today := r.clock.steady, r.clock.today()
	if old == nil {
		r.record.Created = now
	}
	r.others = r.record.loadOfOthers(now, r.id)
	r.record.turnTo(today)
	r.record.restore(now, today, r.seen)

	counted := max(tokensOf(r.record.Replicas[r.id].Spent, today), tokensOf(r.acked, today))
	r.record.Ledger.Month.Tokens += max(0, tokensOf(r.spent, today)-counted)
	r.news = r.record.ClockOffset != offset || r.record.Ledger.Month != month
	return nil
}

// changes reports whether the record is worth writing with after as our entry.
func (r *round) changes(after entry) bool {
	before := r.record.Replicas[r.id]
	moved := after.Waiting.IsZero() != before.Waiting.IsZero() || after.Priority != before.Priority
	return r.news || moved || after.Load != before.Load || r.clock.steady.Sub(before.Seen) >= refreshEvery/2
}

// close returns the value to write, and for how long to keep it: a month's spend until that month is over.
func (r *round) close(after entry, atLeast time.Duration) ([]byte, time.Duration, error) {
	after.Seen, after.Spent = r.clock.steady, r.spent
	r.record.Replicas[r.id] = after
	r.record.forgetSilent(r.clock.steady)
	if month := r.record.Ledger.Month; month.Tokens > 0 {
		atLeast = max(atLeast, month.End.Sub(r.clock.today())+ledger.Day)
	}
	data, err := json.Marshal(r.record)
	return data, atLeast, err
}
