package replica

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// accounts are one quota's limits and spend, with the clock that they run on.
// A keeper has one set, and each of its syncs works on another.
type accounts struct {
	policy ledger.Policy
	ledger ledger.Ledger
	month  ledger.Month
	clock  clock
}

// check weighs a against all of the quota's limits, and takes from none.
func (q *accounts) check(now time.Time, a ledger.Attempt) ledger.Decision {
	return q.checkMonth(a).And(q.ledger.Check(now, q.policy, a))
}

func (q *accounts) checkMonth(a ledger.Attempt) ledger.Decision {
	if q.policy.TokensPerMonth == 0 {
		return ledger.Decision{}
	}
	return q.month.Check(q.clock.today(), q.policy.TokensPerMonth, q.ledger.Load.Reserved, a, "configured tokens per month")
}
