package replica

import (
	"context"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A localKeeper decides in memory. It has no goroutine of its own: the
// callers move it along, and so does an alarm while any of them wait.
type localKeeper struct {
	accounts
	line   Line
	budget *Budget
	alarm  alarm
}

func newLocalKeeper(policy ledger.Policy, month ledger.Month, line Line, budget *Budget) *localKeeper {
	k := &localKeeper{accounts: accounts{policy: policy, month: month}, line: line, budget: budget}
	k.alarm = alarm{lock: line, onRing: k.Serve}
	return k
}

func (k *localKeeper) Serve() {
	wait := k.decideLocked(k.ledger.Admit)
	k.alarm.setLocked(wait)
}

// An admitFunc takes what an attempt needs from a ledger, as [ledger.Ledger.Admit] does.
type admitFunc func(time.Time, ledger.Policy, ledger.Attempt) ledger.Attempt

// decideLocked admits every attempt that can go, and returns how long the next must
// wait, or zero. The budget is part of the one decision, so an attempt
// reserves nothing while it waits for something else.
func (k *localKeeper) decideLocked(admit admitFunc) time.Duration {
	for w := k.line.Head(); w != nil; w = k.line.Head() {
		a := w.Attempt()
		now := k.clock.now()
		d := k.budget.reserve(a, k.check(now, a), &k.alarm)
		if d.Goes() {
			w.Admit(admit(now, k.policy, a))
			continue
		}
		stillWaits := w.Hold(d, nil)
		if stillWaits {
			return d.Wait
		}
	}
	return 0
}

func (k *localKeeper) Refusal(a ledger.Attempt) ledger.Decision {
	d := k.checkMonth(a).And(k.budget.refusal(a))
	if d.Refusal == "" {
		return ledger.Decision{}
	}
	return d
}

func (k *localKeeper) Arrive(a ledger.Attempt) { k.ledger.Arrive(k.clock.now(), a) }

func (k *localKeeper) Observe(a ledger.Attempt, answer ledger.Answer) {
	k.ledger.Observe(k.clock.now(), k.policy, a, answer)
}

func (k *localKeeper) Settle(a ledger.Attempt, answer ledger.Answer, tokens int64) {
	v := k.View()
	k.ledger.Settle(v.Now, k.policy, a, answer, tokens)
	k.month.Add(v.Today, tokens)
	k.budget.settle(a.Cost, tokens)
}

func (k *localKeeper) View() View {
	machineNow := time.Now()
	return View{
		Ledger: &k.ledger,
		Now:    k.clock.nowAt(machineNow),
		Month:  &k.month,
		Today:  k.clock.todayAt(machineNow),
	}
}

func (k *localKeeper) SetPolicy(p ledger.Policy) { k.policy = p }

func (k *localKeeper) Retire() bool {
	k.budget.stopWaking(&k.alarm)
	return true
}

func (k *localKeeper) Await() {}

func (k *localKeeper) Flush(context.Context) error { return nil }
