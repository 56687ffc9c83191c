package replica

import (
	"context"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A shared keeper decides in the store.
//
// Its local half is a copy of the stored ledger, kept current with this
// replica's events, so it can take over at any moment. Each sync plays those
// events on the stored ledger, admits what it can there, and brings the result home.
type shared struct {
	*local
	link *link

	others   ledger.Load // the part of the ledger's load that is not ours
	outbox   []event     // at most three for each attempt that is in flight during one sync
	diverged bool        // events have been dropped, so the copy knows what the store does not
	lastSeen []byte      // the record at the last sync
}

// An event is something that has happened to the copy, and has yet to happen to the stored ledger.
type event func(l *ledger.Ledger, now time.Time)

func share(l *local, site *Site, key string) *shared {
	k := &shared{local: l}
	k.link = &link{site: site, key: key, id: newID(), lock: l.line, syncOnce: k.syncOnce, contribution: contribution{seen: sighting{month: l.month}}}
	k.alarm.serve = k.Serve
	return k
}

func (k *shared) ownLoad() ledger.Load { return k.ledger.Load.Minus(k.others) }

func (k *shared) Serve() {
	if k.link.ask() != nil && !k.link.alone() {
		return
	}
	var wait time.Duration
	if k.link.alone() {
		wait = k.decide(k.admitAlone)
	} else {
		k.refuseAll(k.link.err)
	}
	k.wakeIn(wait)
}

func (k *shared) wakeIn(wait time.Duration) {
	k.alarm.set(k.link.nextSync(wait, k.ownLoad().Calls > 0))
}

func (k *shared) refuseAll(err error) {
	for w := k.line.Head(); w != nil; w = k.line.Head() {
		w.Hold(storeDown, err)
	}
}

var storeDown = ledger.Decision{Refusal: ledger.StoreDown, Wait: retryEvery}

func (k *shared) post(e event) {
	if k.link.usedAt = time.Now(); k.link.err == nil || k.link.running != nil {
		k.outbox = append(k.outbox, e)
	} else {
		k.diverged = true
	}
}

func (k *shared) admitAlone(now time.Time, p ledger.Policy, a ledger.Attempt) ledger.Attempt {
	k.post(func(l *ledger.Ledger, now time.Time) { l.Admit(now, p, a) })
	return k.ledger.Admit(now, p, a)
}

func (k *shared) Refusal(a ledger.Attempt) ledger.Decision {
	d := k.local.Refusal(a)
	if k.link.usedAt = time.Now(); d.Refusal != "" {
		k.link.recheck(k.clock.now())
	}
	return d
}

func (k *shared) Observe(a ledger.Attempt, answer ledger.Answer) {
	k.local.Observe(a, answer)
	k.post(func(l *ledger.Ledger, now time.Time) { l.Observe(now, k.policy, a, answer) })
}

func (k *shared) Settle(a ledger.Attempt, answer ledger.Answer, tokens int64) {
	k.local.Settle(a, answer, tokens)
	k.link.spend(k.clock.today(), tokens)
	k.post(func(l *ledger.Ledger, now time.Time) { l.Settle(now, k.policy, a, answer, tokens) })
}

func (k *shared) Retire() bool {
	if k.link.owed > 0 {
		return false
	}
	k.link.retired = true
	k.link.site.note(k.link, nil)
	return k.local.Retire()
}

func (k *shared) Await() {
	k.link.await()
	k.budget.await()
}

func (k *shared) Flush(ctx context.Context) error { return k.link.flush(ctx) }
