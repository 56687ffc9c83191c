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
	local               func() ([]byte, error) // the gate's own record, for a store that has none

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
		changed := g.registry.health.note(x.key, err)

		g.mu.Lock()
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
	}
	k.outbox = nil
	x.local = func() ([]byte, error) {
		g.mu.Lock()
		defer g.mu.Unlock()
		k.outbox = nil // the copy holds these events
		return json.Marshal(record{Version: recordVersion, Ledger: g.ledger})
	}
	if g.decidesAlone() {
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
func (x *exchange) change(old []byte, now time.Time) (_ []byte, _ time.Duration, err error) {
	x.skew, x.decisions = time.Until(now), nil
	now = now.UTC()
	fresh, events := old == nil, x.events
	if fresh {
		if old, err = x.local(); err != nil {
			return nil, 0, err
		}
		events = nil
	}
	if x.record, err = decodeRecord(x.key, old); err != nil {
		return nil, 0, err
	}
	ledger, before := &x.record.Ledger, x.record.Replicas[x.id]
	x.others = x.record.loadOfOthers(now, x.id)
	month := ledger.Month
	if fresh {
		month = monthSpend{}
	}

	ledger.Load = x.others.plus(x.load, +1)
	for _, e := range events {
		e.play(ledger, now, x.policy)
	}
	ledger.Load = x.others.plus(x.load, +1)
	ledger.Month = x.mergeMonth(now, month, before.Spent)
	waiting := x.admit(now)

	after := replica{Seen: now, Load: ledger.Load.plus(x.others, -1), Waiting: waiting, Spent: x.spent}
	if len(events) == 0 && after.Load == before.Load && after.Spent.Tokens == before.Spent.Tokens &&
		after.Waiting.IsZero() == before.Waiting.IsZero() && now.Sub(before.Seen) < refreshEvery/2 {
		return nil, 0, nil
	}
	x.record.Replicas[x.id] = after
	x.record.forgetSilent(now)
	data, err := json.Marshal(x.record)
	return data, x.record.lifetime(now, x.keptFor), err
}

// mergeMonth adds this replica's new spend to the stored total exactly once.
// If the store has lost data, the total that it last showed is restored first.
func (x *exchange) mergeMonth(now time.Time, stored, counted monthSpend) monthSpend {
	for _, m := range []*monthSpend{&stored, &counted, &x.spent, &x.acked, &x.known} {
		m.advance(now)
	}
	stored.Tokens = max(stored.Tokens, x.known.Tokens) + max(0, x.spent.Tokens-max(counted.Tokens, x.acked.Tokens))
	return stored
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
	k.known, k.acked = g.ledger.Month, x.spent
	now := g.now()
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
