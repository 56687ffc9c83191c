package quota

import (
	"context"
	"encoding/hex"
	"time"
)

// A Store holds records for many processes. The root package documents it.
type Store interface {
	Update(ctx context.Context, key string, change func(old []byte, now time.Time) ([]byte, time.Duration, error)) error
}

const (
	pollEvery    = 100 * time.Millisecond // while waiting on another replica
	refreshEvery = 500 * time.Millisecond // while waiting on the clock
	renewEvery   = loadLife / 3           // while calls are in flight
	retryEvery   = time.Second            // while the store fails
	retryFor     = time.Hour              // after the last call
)

// A link ties a gate to the store.
//
// The gate's own ledger is a copy of the stored one, kept current with local
// events, so it can take over at any moment. Each sync plays those events on
// the stored ledger, admits what it can there, and brings the result home.
type link struct {
	key  string
	id   string        // of this replica
	skew time.Duration // the store's clock less ours

	outbox []event // at most two for each call in flight during one sync
	others Load    // the part of the ledger's load that is not ours

	spent    monthSpend // by this replica
	acked    monthSpend // the part of spent that the store is known to have
	known    monthSpend // the store's total at the last sync
	epoch    string     // of that total
	syncedAt time.Time  // on the store's clock

	running, next chan struct{} // closed when that sync ends; nil if there is none

	err      error // of the last sync
	failedAt time.Time
	lastCall time.Time
	evicted  bool
}

func newLink(key Key, known monthSpend) *link {
	k := &link{key: "budget", id: newID(), known: known}
	if key != (Key{}) {
		d := key.digest()
		k.key = "quota:" + hex.EncodeToString(d[:])
	}
	return k
}

func (k *link) record(now time.Time, e event) {
	k.spent.add(now, e.tokens)
	k.lastCall = time.Now()
	if k.err == nil || k.running != nil {
		k.outbox = append(k.outbox, e)
	}
}

// nextSync shortens a gate's wait (zero for none) to when the store needs it.
func (k *link) nextSync(wait time.Duration, load Load) time.Duration {
	var due time.Duration
	switch busy := load != k.others; {
	case k.err != nil:
		if busy || wait > 0 || !k.evicted && time.Since(k.lastCall) < retryFor {
			due = retryEvery
		}
	case wait >= untilWoken:
		due = pollEvery
	case wait > 0:
		due = refreshEvery
	case busy:
		due = renewEvery
	}
	if wait > 0 {
		return min(wait, due)
	}
	return due
}

func (g *Gate) ownLoad() Load {
	if g.link == nil {
		return g.ledger.Load
	}
	return g.ledger.Load.plus(g.link.others, -1)
}

// decidesAlone reports whether the gate admits calls on its own ledger.
func (g *Gate) decidesAlone() bool {
	return g.link == nil || g.link.err != nil && !g.registry.StoreNeeded
}

// share asks for a sync. Requests that come during one share the next.
func (g *Gate) share() {
	k := g.link
	if k.err != nil && (k.running != nil && g.decidesAlone() || time.Since(k.failedAt) < retryEvery) {
		g.refuseIfNeeded()
		return
	}
	if k.next == nil {
		k.next = make(chan struct{})
		if k.running == nil {
			k.running, k.next = k.next, nil
			go g.syncAll()
		}
	}
}

// noteCall keeps a gate in touch with the store even if it refuses the call on
// its own copy, since the store may have lost the spend that it refuses for.
func (g *Gate) noteCall(refused bool) {
	if k := g.link; k != nil {
		if k.lastCall = time.Now(); refused && g.now().Sub(k.syncedAt) > retryEvery {
			g.share()
		}
	}
}

// refuseIfNeeded turns the queue away if calls may not go without the store.
func (g *Gate) refuseIfNeeded() {
	if g.decidesAlone() {
		return
	}
	for w := g.queue.head(); w != nil; w = g.queue.head() {
		g.finish(w, &RefusalError{Reason: StoreDown, Wait: retryEvery, Cause: g.link.err})
	}
	g.wakeIn(0)
}
