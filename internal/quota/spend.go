package quota

import (
	"encoding/binary"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A spendBook keeps the month's tokens of evicted quotas.
//
// It has room for maxSpends quotas. Further ones share overflow counters, each
// of which holds the largest spend put in it, so that a spend can be
// overstated but never forgotten. The registry's lock guards it.
type spendBook struct {
	total    ledger.Month // of all evicted quotas, exactly
	evicted  map[digest]int64
	overflow []int64
}

const (
	maxSpends      = 1 << 16
	overflowSpends = 1 << 16
)

func (d digest) slot() int { return int(binary.BigEndian.Uint32(d[:]) % overflowSpends) }

// gained is what a quota has spent of month beyond what it had recalled.
func gained(month, recalled ledger.Month) int64 {
	if month.End.Equal(recalled.End) {
		return month.Tokens - recalled.Tokens
	}
	return month.Tokens
}

// sum returns what evicted quotas have spent this month.
func (b *spendBook) sum(today time.Time) int64 {
	total := b.total
	total.Advance(today)
	return total.Tokens
}

// keep takes the month of a quota that is being evicted. The total already has the part that it had recalled.
func (b *spendBook) keep(d digest, month, recalled ledger.Month) {
	if month.Tokens == 0 || month.End.Before(b.total.End) {
		return
	}
	if month.End.After(b.total.End) {
		*b = spendBook{total: ledger.Month{End: month.End}, evicted: map[digest]int64{}}
	}
	b.total.Tokens += gained(month, recalled)
	_, known := b.evicted[d]
	if known || len(b.evicted) < maxSpends {
		b.evicted[d] = month.Tokens
		return
	}
	if b.overflow == nil {
		b.overflow = make([]int64, overflowSpends)
	}
	b.overflow[d.slot()] = max(b.overflow[d.slot()], month.Tokens)
}

// recall returns the month of a quota that may have been evicted before.
func (b *spendBook) recall(d digest) ledger.Month {
	tokens, known := b.evicted[d]
	if !known && b.overflow != nil {
		tokens = b.overflow[d.slot()]
	}
	return ledger.Month{End: b.total.End, Tokens: tokens}
}
