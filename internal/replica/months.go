package replica

import (
	"slices"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// maxOtherMonths bounds the months that a record keeps besides the present one.
const maxOtherMonths = 3

// turnTo makes the month that holds today the record's own. Nothing tells a new month
// from a wrong clock, so the month that is left is kept, in case the clock comes back to it.
func (r *record) turnTo(today time.Time) {
	month, left := &r.Ledger.Month, r.Ledger.Month
	month.Advance(today)
	if i := slices.IndexFunc(r.OtherMonths, func(m ledger.Month) bool { return isIn(m, today) }); i >= 0 && !isIn(left, today) {
		*month = r.OtherMonths[i]
		r.OtherMonths = slices.Delete(r.OtherMonths, i, i+1)
	}
	if !month.End.Equal(left.End) && left.Tokens > 0 {
		r.OtherMonths = slices.Insert(r.OtherMonths, 0, left)[:min(len(r.OtherMonths)+1, maxOtherMonths)]
	}
}

func isIn(m ledger.Month, t time.Time) bool { return !t.Before(startOf(m)) && t.Before(m.End) }

func startOf(m ledger.Month) time.Time { return m.End.UTC().AddDate(0, -1, 0) }

// tokensOf returns m's spend, or zero if m has ended by today.
func tokensOf(m ledger.Month, today time.Time) int64 {
	m.Advance(today)
	return m.Tokens
}
