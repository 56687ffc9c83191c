package replica

import (
	"slices"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// maxOtherMonths bounds the months that a record keeps besides the present one.
const maxOtherMonths = 3

// selectMonth makes the month that holds today the record's own. Nothing tells a new month
// from a wrong clock, so the month that is left is kept, in case the clock comes back to it.
func (r *record) selectMonth(today time.Time) {
	previous := r.Ledger.Month
	r.Ledger.Month.Advance(today)

	kept := slices.IndexFunc(r.OtherMonths, func(m ledger.Month) bool { return monthHolds(m, today) })
	if kept >= 0 && !monthHolds(previous, today) {
		r.Ledger.Month = r.OtherMonths[kept]
		r.OtherMonths = slices.Delete(r.OtherMonths, kept, kept+1)
	}

	changed := !r.Ledger.Month.End.Equal(previous.End)
	if changed && previous.Tokens > 0 {
		r.OtherMonths = slices.Insert(r.OtherMonths, 0, previous)
		r.OtherMonths = r.OtherMonths[:min(len(r.OtherMonths), maxOtherMonths)]
	}
}

func monthHolds(m ledger.Month, t time.Time) bool { return !t.Before(startOf(m)) && t.Before(m.End) }

func startOf(m ledger.Month) time.Time { return m.End.UTC().AddDate(0, -1, 0) }

// tokensOf returns m's spend, or zero if m has ended by today.
func tokensOf(m ledger.Month, today time.Time) int64 {
	m.Advance(today)
	return m.Tokens
}
