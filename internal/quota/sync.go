package quota

import (
	"context"
	"encoding/json"
	"time"
)

// maxBatch bounds the calls that one sync admits.
const maxBatch = 64

// An exchange is one sync: what the gate had when it began, and the result.
type exchange struct {
	policy              Policy
	keptFor             time.Duration
	key, id             string
	events              []event
	candidates          []candidate
	load                Load
	spent, acked, known monthSpend
	epoch               string
	alone               bool // the gate has gone its own way since syncedAt
	syncedAt            time.Time
	local               func() (*record, error) // a copy of the gate's own ledger

	record    *record
	skew      time.Duration
	others    Load
	decisions []Decision // for the first candidates; only the last can be a wait
}

type candidate struct {
	*waiter
	ask Ask
}

// syncAll syncs until nobody asks for more.
func (g *Gate) syncAll() {
	k := g.link
	for more := true; more; {
		g.mu.Lock()
		x := g.beginSync()
		g.mu.Unlock()

		err := g.registry.Store.Update(context.Background(), x.key, x.change)

		g.mu.Lock()
		changed := !k.evicted && g.registry.health.note(k, err)
		if err == nil {
			g.commit(x)
		} else {
			g.fail(err)
		}
		close(k.running)
		k.running, k.next = k.next, nil
		more = k.running != nil
		g.mu.Unlock()

		if changed {
			g.registry.StoreNotify(err)
		}
	}
}

func (g *Gate) beginSync() *exchange {
	k := g.link
	x := &exchange{
		policy: g.policy, keptFor: g.keptFor(), key: k.key, id: k.id, events: k.outbox,
		load: g.ownLoad(), spent: k.spent, acked: k.acked, known: k.known,
		epoch: k.epoch, alone: g.decidesAlone(), syncedAt: k.syncedAt,
	}
	k.outbox = nil
	x.local = func() (*record, error) {
		g.mu.Lock()
		defer g.mu.Unlock()
		data, err := json.Marshal(record{Version: recordVersion, Ledger: g.ledger})
		if err != nil {
			return nil, err
		}
		return decodeRecord(data)
	}
	if x.alone {
		return x // calls do not wait to see if the store is back
	}
	for w := range g.queue.inOrder {
		if x.candidates = append(x.candidates, candidate{w, g.ask(w)}); len(x.candidates) == maxBatch {
			break
		}
	}
	return x
}

// change is the atomic step. The store runs it again if another replica wrote first.
func (x *exchange) change(old []byte, now time.Time) ([]byte, time.Duration, error) {
	x.skew, x.decisions = time.Until(now), nil
	now = now.UTC()
	if err := x.open(old, now); err != nil {
		return nil, 0, err
	}
	ledger, before := &x.record.Ledger, x.record.Replicas[x.id]
	x.others = x.record.loadOfOthers(now, x.id)
	x.mergeMonth(now, before.Spent)
	if month := ledger.Month; old != nil { // otherwise it is our own copy, and has them
		ledger.Load = x.others.plus(x.load, +1)
		for _, e := range x.events {
			e.play(ledger, now, x.policy)
		}
		ledger.Month = month
	}
	ledger.Load = x.others.plus(x.load, +1)
	waiting := x.admit(now)

	after := replica{Seen: now, Load: ledger.Load.plus(x.others, -1), Waiting: waiting, Spent: x.spent}
	if len(x.events) == 0 && !x.alone && x.record.Epoch == x.epoch && after.Load == before.Load && after.Spent.Tokens == before.Spent.Tokens &&
		after.Waiting.IsZero() == before.Waiting.IsZero() && now.Sub(before.Seen) < refreshEvery/2 {
		return nil, 0, nil
	}
	x.record.Replicas[x.id] = after
	x.record.forgetSilent(now)
	data, err := json.Marshal(x.record)
	return data, x.record.lifetime(now, x.keptFor), err
}

// open reads the stored record. If there is none, the gate's own ledger starts one.
func (x *exchange) open(old []byte, now time.Time) (err error) {
	if old == nil {
		if x.record, err = x.local(); err == nil {
			x.record.Ledger.Month = monthSpend{}
		}
		return err
	}
	if x.record, err = decodeRecord(old); err != nil || !x.alone {
		return err
	}
	own, err := x.local()
	if err == nil {
		x.record.rejoin(now, x.syncedAt, own.Ledger)
	}
	return err
}

// mergeMonth adds this replica's new spend to the stored total exactly once.
// The record shows counted of it to have been added before.
func (x *exchange) mergeMonth(now time.Time, counted monthSpend) {
	month := &x.record.Ledger.Month
	for _, m := range []*monthSpend{month, &counted, &x.spent, &x.acked, &x.known} {
		m.advance(now)
	}
	x.record.restore(now, x.epoch, x.known)
	month.Tokens += max(0, x.spent.Tokens-max(counted.Tokens, x.acked.Tokens))
}

// admit decides on candidates until one must wait, and returns since when that one has.
func (x *exchange) admit(now time.Time) time.Time {
	for i, c := range x.candidates {
		if i > 0 {
			c.ask.Held = 0 // it has only now become the head
		}
		d := Decision{Wait: untilWoken, Limit: "other replicas"}
		if !x.record.owesTurn(now, x.id, c.ask.Held) {
			d = x.record.Ledger.Admit(now, x.policy, c.ask)
		}
		x.decisions = append(x.decisions, d)
		if d.Wait > 0 && d.Refusal == "" {
			return now.Add(-c.ask.Held)
		}
	}
	return time.Time{}
}

// commit makes the stored ledger the gate's own, and acts on the decisions.
func (g *Gate) commit(x *exchange) {
	k := g.link
	// Calls may have ended during the sync, and only it has admitted any since.
	load := x.record.Ledger.Load.plus(g.ownLoad().plus(x.load, -1), +1)
	g.ledger, k.others, k.skew, k.err = x.record.Ledger, x.others, x.skew, nil
	now := g.now()
	k.known, k.acked, k.epoch, k.syncedAt = g.ledger.Month, x.spent, x.record.Epoch, now
	for _, e := range k.outbox {
		e.play(&g.ledger, now, g.policy)
	}
	k.spent.advance(now)
	k.acked.advance(now)
	g.ledger.Load, g.ledger.Month = load, k.known
	g.ledger.Month.add(now, k.spent.Tokens-k.acked.Tokens)
	g.reportSpend()

	var wait time.Duration
	for i, d := range x.decisions {
		switch w := x.candidates[i].waiter; {
		case w.place == nil && d.Wait == 0: // the caller left meanwhile
			g.totals.Requests++
			g.giveBack(d.Ticket)
		case w.place != nil && !g.resolve(w, d):
			wait = d.Wait
		}
	}
	if len(k.outbox) > 0 || wait == 0 && g.queue.len() > 0 {
		g.share()
	}
	g.wakeIn(wait)
}

// fail leaves the gate to itself. Other replicas' calls will end unseen, so they are dropped.
func (g *Gate) fail(err error) {
	k := g.link
	g.ledger.Load, k.others, k.outbox = g.ownLoad(), Load{}, nil
	k.err, k.failedAt = err, time.Now()
	if k.next != nil {
		close(k.next)
		k.next = nil
	}
	g.dispatch()
}
