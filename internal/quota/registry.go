package quota

import (
	"container/list"
	"maps"
	"slices"
	"sync"
	"time"
)

// Idle gates are dropped after idleFor, or sooner beyond maxIdle of them, when
// a new one is needed or a snapshot is taken.
const (
	maxIdle = 4096
	idleFor = time.Hour
)

// A Key names a quota.
type Key struct {
	Host    string
	Account string // a credential's fingerprint, or the name of an organization
	Model   string // or the route, where no model is named
}

// Config is what a Registry is built from.
type Config struct {
	Policy        func(model string) Policy
	MonthlyBudget int64         // tokens across all quotas; zero for none
	MaxQueue      int           // calls waiting for one quota
	MaxWait       time.Duration // zero for none

	Threshold float64
	Notify    func(Notice) // may be nil; never called under a lock

	Store       Store // may be nil
	StoreNeeded bool  // refuse calls when the store fails
	StoreNotify func(err error)
}

// A Registry holds a gate for each quota in use.
type Registry struct {
	Config
	budget *Gate
	spend  spendBook
	health health

	mu    sync.Mutex
	gates map[Key]*Gate
	idle  list.List // of *Gate, longest idle first; some may be in use again
}

// entry is the registry's part of a gate.
type entry struct {
	pins      int // leases and waiters
	idleSince time.Time
	idlePlace *list.Element
}

// NewRegistry returns an empty registry.
func NewRegistry(c Config) *Registry {
	r := &Registry{Config: c, gates: map[Key]*Gate{}}
	if c.MonthlyBudget > 0 {
		r.budget = r.newGate(Key{}, Policy{Limits: Limits{TokensPerMonth: c.MonthlyBudget}, BudgetOnly: true})
	}
	return r
}

func (r *Registry) newGate(key Key, p Policy) *Gate {
	g := &Gate{key: key, policy: p, registry: r}
	if !p.BudgetOnly {
		g.ledger.Month = r.spend.recall(key)
		g.reported = g.ledger.Month
	}
	if r.Store != nil {
		g.link = newLink(key, g.ledger.Month)
	}
	return g
}

// pin returns key's gate, which is not evicted until unpin.
func (r *Registry) pin(key Key) *Gate {
	r.mu.Lock()
	defer r.mu.Unlock()
	g := r.gates[key]
	if g == nil {
		r.evict()
		g = r.newGate(key, r.Policy(key.Model))
		r.gates[key] = g
	}
	g.pins++
	return g
}

func (r *Registry) unpin(g *Gate) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if g.pins--; g.pins > 0 {
		return
	}
	if g.idleSince = time.Now(); g.idlePlace == nil {
		g.idlePlace = r.idle.PushBack(g)
	}
	r.idle.MoveToBack(g.idlePlace)
}

func (r *Registry) all() []*Gate {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.evict()
	return slices.Collect(maps.Values(r.gates))
}

func (r *Registry) evict() {
	for oldest := r.idle.Front(); oldest != nil; oldest = r.idle.Front() {
		g := oldest.Value.(*Gate)
		if r.idle.Len() <= maxIdle && time.Since(g.idleSince) < g.keptFor() {
			return
		}
		r.idle.Remove(oldest)
		if g.idlePlace = nil; g.pins > 0 {
			continue
		}
		delete(r.gates, g.key)
		g.mu.Lock()
		r.spend.keep(g.key, g.ledger.Month)
		if g.link != nil {
			g.link.evicted = true
			r.health.note(g.link, nil)
		}
		g.mu.Unlock()
	}
}

// keptFor outlasts the gap between two calls at the configured rate.
func (g *Gate) keptFor() time.Duration {
	if rate := g.policy.RequestsPerSecond; rate > 0 {
		return max(idleFor, seconds(1/rate))
	}
	return idleFor
}
