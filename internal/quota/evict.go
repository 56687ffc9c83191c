package quota

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/ranked"
)

// An idle gate is evicted after idleFor, or sooner if there are more than maxIdle of them.
// It is never evicted while it has a limit in force, or spend that the store lacks.
const (
	maxIdle = 4096
	idleFor = time.Hour
)

// lifetime is the registry's part of a gate. Its times count from when the registry began.
//
// The registry's heap ranks gates by the earliest time from which each may have been idle. A gate
// keeps its rank when it is used again, so that a call never pays for the heap. Eviction checks it.
type lifetime struct {
	pins      int // one for each lease
	idleSince time.Duration
	idle      ranked.Slot[time.Duration, *gate]
	recalled  ledger.Month // what the quota had spent before it was last evicted
}

func (r *Registry) markIdleLocked(g *gate) {
	g.idleSince = time.Since(r.began)
	if !g.idle.InHeap() {
		r.idle.Set(&g.idle, g, g.idleSince)
	}
}

// evictLocked runs when a gate is needed or a snapshot is taken, so nothing runs while the transport is idle.
func (r *Registry) evictLocked() {
	now := time.Since(r.began)
	for r.idle.Len() > 0 {
		cutoff := now - idleFor
		if r.idle.Len() > maxIdle || len(r.gates) >= MaxQuotas {
			cutoff = now
		}
		g := r.idle.First().Thing
		if g.idle.Rank > cutoff {
			return
		}
		r.idle.Remove(&g.idle)
		if g.pins > 0 {
			continue // It is ranked again when it is unpinned.
		}
		usedSinceRanked := g.idleSince > g.idle.Rank
		if usedSinceRanked {
			r.idle.Set(&g.idle, g, g.idleSince)
			continue
		}
		keepFor := r.retireLocked(g)
		if keepFor > 0 {
			r.idle.Set(&g.idle, g, now+keepFor)
		}
	}
}

// retireLocked drops an idle gate, or returns how long it has yet to be kept.
func (r *Registry) retireLocked(g *gate) (keepFor time.Duration) {
	g.Lock()
	defer g.Unlock()
	v := g.keeper.ViewLocked()
	if inForce := v.Ledger.InForce(v.Now, g.policy); inForce > 0 {
		return inForce
	}
	retired := g.keeper.RetireLocked()
	if !retired {
		return time.Second
	}
	delete(r.gates, g.key)
	v.Month.Advance(v.Today)
	r.spend.keep(g.key.digest(), *v.Month, g.recalled)
	return 0
}
