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
	queue  Queue
	budget *Budget
	alarm  alarm
}

func newLocalKeeper(policy ledger.Policy, month ledger.Month, queue Queue, budget *Budget) *localKeeper {
	k := &localKeeper{accounts: accounts{policy: policy, month: month}, queue: queue, budget: budget}
	k.alarm = alarm{lock: queue, onRing: k.ServeLocked}
	return k
}

func (k *localKeeper) ServeLocked() {
	wait := k.decideLocked(k.ledger.Admit)
	k.alarm.setLocked(wait)
}

// An admitFunc takes what an attempt needs from a ledger, as [ledger.Ledger.Admit] does.
type admitFunc func(time.Time, ledger.Policy, ledger.Attempt) ledger.Attempt

// decideLocked admits every attempt that can go, and returns how long the next must
// wait, or zero. The budget is part of the one decision, so an attempt
// reserves nothing while it waits for something else.
func (k *localKeeper) decideLocked(admit admitFunc) time.Duration {
	for w := k.queue.HeadLocked(); w != nil; w = k.queue.HeadLocked() {
		a := w.AttemptLocked()
		now := k.clock.now()
		d := k.budget.reserve(a, k.check(now, a), &k.alarm)
		if d.Goes() {
			w.AdmitLocked(admit(now, k.policy, a))
			continue
		}
		stillWaits := w.DenyLocked(d, nil)
		if stillWaits {
			return d.Wait
		}
	}
	return 0
}

func (k *localKeeper) RefusalLocked(a ledger.Attempt) ledger.Decision {
	d := k.checkMonth(a).And(k.budget.refusal(a))
	if d.Refusal == "" {
		return ledger.Decision{}
	}
	return d
}

func (k *localKeeper) ArriveLocked(a ledger.Attempt) { k.ledger.Arrive(k.clock.now(), a) }

func (k *localKeeper) ObserveLocked(a ledger.Attempt, answer ledger.Answer) {
	k.ledger.Observe(k.clock.now(), k.policy, a, answer)
}

func (k *localKeeper) SettleLocked(a ledger.Attempt, answer ledger.Answer, tokens int64) {
	v := k.ViewLocked()
	k.ledger.Settle(v.Now, k.policy, a, answer, tokens)
	k.month.Add(v.Today, tokens)
	k.budget.settle(a.Cost, tokens)
}

func (k *localKeeper) ViewLocked() View {
	machineNow := time.Now()
	return View{
		Ledger: &k.ledger,
		Now:    k.clock.nowAt(machineNow),
		Month:  &k.month,
		Today:  k.clock.todayAt(machineNow),
	}
}

func (k *localKeeper) SetPolicyLocked(p ledger.Policy) { k.policy = p }

func (k *localKeeper) RetireLocked() bool {
	k.budget.stopWaking(&k.alarm)
	return true
}

func (k *localKeeper) Await() {}

func (k *localKeeper) Flush(context.Context) error { return nil }
