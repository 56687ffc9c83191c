package replica

import (
	"context"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A local keeper decides in memory. It has no goroutine of its own: the
// callers, and an alarm while any wait, move it along.
type local struct {
	accounts
	line   Line
	budget *Budget
	alarm  alarm
}

// accounts are one quota's, with the clock that they run on.
type accounts struct {
	policy ledger.Policy
	ledger ledger.Ledger
	month  ledger.Month
	clock  clock
}

func (q *accounts) checkMonth(a ledger.Attempt) ledger.Decision {
	if q.policy.TokensPerMonth == 0 {
		return ledger.Decision{}
	}
	return q.month.Check(q.clock.today(), q.policy.TokensPerMonth, q.ledger.Load.Reserved, a, "configured tokens per month")
}

func (q *accounts) check(now time.Time, a ledger.Attempt) ledger.Decision {
	return q.checkMonth(a).And(q.ledger.Check(now, q.policy, a))
}

func (k *local) Serve() { k.alarm.set(k.decide(k.ledger.Admit)) }

// decide admits every attempt that can go, and returns how long the next must
// wait, or zero. The budget is part of the one decision, so nothing is held
// while something else is waited for.
func (k *local) decide(admit func(time.Time, ledger.Policy, ledger.Attempt) ledger.Attempt) time.Duration {
	for w := k.line.Head(); w != nil; w = k.line.Head() {
		a, now := w.Attempt(), k.clock.now()
		if d := k.budget.reserve(a, k.check(now, a), &k.alarm); d.Goes() {
			w.Admit(admit(now, k.policy, a))
		} else if w.Hold(d, nil) {
			return d.Wait
		}
	}
	return 0
}

func (k *local) Refusal(a ledger.Attempt) ledger.Decision {
	if d := k.checkMonth(a).And(k.budget.refusal(a)); d.Refusal != "" {
		return d
	}
	return ledger.Decision{}
}

func (k *local) Observe(a ledger.Attempt, answer ledger.Answer) {
	k.ledger.Observe(k.clock.now(), k.policy, a, answer)
}

func (k *local) Settle(a ledger.Attempt, answer ledger.Answer, tokens int64) {
	v := k.View()
	k.ledger.Settle(v.Now, k.policy, a, answer, tokens)
	k.month.Add(v.Today, tokens)
	k.budget.settle(a.Cost, tokens)
}

func (k *local) View() View {
	here := time.Now()
	return View{&k.ledger, k.clock.nowAt(here), &k.month, k.clock.todayAt(here)}
}

func (k *local) Retire() bool {
	k.budget.forget(&k.alarm)
	return true
}

func (k *local) Await() {}

func (k *local) Flush(context.Context) error { return nil }
