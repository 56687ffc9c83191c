// Package quota decides who goes next. It knows nothing of HTTP.
//
// A [Registry] holds a gate for each quota. A gate queues attempts in front of
// the quota's keeper, and each attempt holds a [Lease] until it is settled.
package quota

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/ranked"
	"github.com/mistralrate/mistralrate/internal/replica"
)

const (
	// An idle gate is dropped after idleFor, or sooner beyond maxIdle of them,
	// but never while it has a limit in force or spend that the store lacks.
	maxIdle = 4096
	idleFor = time.Hour
	// MaxQuotas bounds the gates in all.
	MaxQuotas = 16_384
)

// A Key names a quota.
type Key struct {
	Host    string
	Account string // a credential's fingerprint, or the name of an organization
	Model   string // or the route, where no model is named
}

type digest [16]byte

// digest names the quota in a store, so it must never change.
func (k Key) digest() digest {
	sum := sha256.Sum256([]byte(k.Host + "\n" + k.Account + "\n" + k.Model))
	return digest(sum[:])
}

// Config is what a Registry is built from.
type Config struct {
	replica.Config
	Policy    func(model string) ledger.Policy
	MaxQueue  int           // attempts waiting for one quota
	MaxWait   time.Duration // zero for none
	MaxOutage time.Duration // for which a call waits on a server that turns everything away

	Threshold float64
	Notify    func(Notice) // may be nil; never called under a lock
}

// A Registry holds a gate for each quota in use. Its lock comes before a gate's.
type Registry struct {
	Config
	began       time.Time
	replica     *replica.Replica
	budgetNotes notes
	turns       estimate.Turns

	mu    sync.Mutex
	gates map[Key]*gate
	idle  ranked.Heap[time.Duration, *gate] // by when each might have come to rest, on the registry's clock; some may be in use again
	spend spendBook
}

// lifetime is the registry's part of a gate.
type lifetime struct {
	pins      int // leases
	idleSince time.Duration
	idle      ranked.Slot[time.Duration, *gate]
	recalled  ledger.Month // what it had spent before it was last evicted
}

// NewRegistry returns an empty registry.
func NewRegistry(c Config) *Registry {
	return &Registry{Config: c, began: time.Now(), replica: replica.New(c.Config), gates: map[Key]*gate{}}
}

// pin returns key's gate, which is not evicted until unpin. It is nil if there is no room for one.
func (r *Registry) pin(key Key) *gate {
	r.mu.Lock()
	defer r.mu.Unlock()
	g := r.gates[key]
	if g == nil {
		if r.evict(); len(r.gates) >= MaxQuotas {
			return nil
		}
		name := key.digest()
		g = &gate{key: key, policy: r.Policy(key.Model), registry: r, estimator: r.turns.NewEstimator()}
		g.queue.tenants.byName = map[string]*tenant{}
		g.recalled = r.spend.recall(name)
		g.keeper = r.replica.NewKeeper(hex.EncodeToString(name[:]), g.policy, g.recalled, g)
		r.gates[key] = g
	}
	g.pins++
	return g
}

func (r *Registry) unpin(g *gate) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if g.pins--; g.pins > 0 {
		return
	}
	if g.idleSince = time.Since(r.began); !g.idle.InHeap() {
		r.idle.Set(&g.idle, g, g.idleSince)
	}
}

// evict runs when a gate is needed or a snapshot is taken, so nothing runs while idle.
func (r *Registry) evict() {
	now := time.Since(r.began)
	for r.idle.Len() > 0 {
		g, restedBy := r.idle.First().Thing, now-idleFor
		if r.idle.Len() > maxIdle || len(r.gates) >= MaxQuotas {
			restedBy = now
		}
		if g.idle.Rank > restedBy {
			return
		}
		switch r.idle.Remove(&g.idle); {
		case g.pins > 0:
		case g.idleSince > g.idle.Rank: // It has been used since.
			r.idle.Set(&g.idle, g, g.idleSince)
		default:
			if wait := r.retire(g); wait > 0 {
				r.idle.Set(&g.idle, g, now+wait)
			}
		}
	}
}

// retire drops an idle gate, or returns how long it has yet to be kept.
func (r *Registry) retire(g *gate) time.Duration {
	g.Lock()
	defer g.Unlock()
	v := g.keeper.View()
	if wait := v.Ledger.InForce(v.Now, g.policy); wait > 0 {
		return wait
	}
	if !g.keeper.Retire() {
		return time.Second
	}
	delete(r.gates, g.key)
	v.Month.Advance(v.Today)
	r.spend.keep(g.key.digest(), *v.Month, g.recalled)
	return 0
}

// Flush hands all spend to the store, if there is one.
func (r *Registry) Flush(ctx context.Context) error {
	r.mu.Lock()
	gates := slices.Collect(maps.Values(r.gates))
	r.mu.Unlock()
	for _, g := range gates {
		if err := g.keeper.Flush(ctx); err != nil {
			return err
		}
	}
	return r.replica.Budget.Flush(ctx)
}
