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

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/ranked"
	"github.com/mistralrate/mistralrate/internal/recent"
	"github.com/mistralrate/mistralrate/internal/replica"
)

// MaxQuotas bounds the gates of one registry.
const MaxQuotas = 16_384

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
	Policy   func(model string) ledger.Policy // guarded by the registry's lock
	MaxQueue int                              // attempts waiting for one quota
	Outage   breaker.OutageBounds

	Threshold float64
	Notify    func(Notice) // may be nil; never called under a lock
}

// A Registry holds a gate for each quota in use. Its lock comes before a gate's.
type Registry struct {
	Config
	began         time.Time
	replica       *replica.Replica
	budgetNoticed noticed
	turns         *estimate.Turns
	answered      *recent.Map[string, bool]  // by host
	accounts      *recent.Map[Key, *account] // by a key with no model

	mu    sync.Mutex
	gates map[Key]*gate
	idle  ranked.Heap[time.Duration, *gate] // see [lifetime]
	spend spendBook
}

// NewRegistry returns an empty registry.
func NewRegistry(c Config) *Registry {
	return &Registry{
		Config:   c,
		began:    time.Now(),
		replica:  replica.New(c.Config),
		gates:    map[Key]*gate{},
		turns:    estimate.NewTurns(),
		answered: recent.New[string, bool](maxHosts),
		accounts: recent.New[Key, *account](maxAccounts),
	}
}

// pin returns key's gate, which is not evicted until unpin. It is nil if there is no room for one.
func (r *Registry) pin(key Key) *gate {
	r.mu.Lock()
	defer r.mu.Unlock()
	g := r.gates[key]
	if g == nil {
		r.evictLocked()
		if len(r.gates) >= MaxQuotas {
			return nil
		}
		g = r.newGateLocked(key)
		r.gates[key] = g
	}
	g.pins++
	return g
}

func (r *Registry) newGateLocked(key Key) *gate {
	name := key.digest()
	g := &gate{key: key, policy: r.Policy(key.Model), registry: r, estimator: r.turns.NewEstimator()}
	g.queue.tenants.byName = map[string]*tenant{}
	g.account = accountShare{account: r.accountOfLocked(key), owner: g}
	g.recalled = r.spend.recall(name)
	g.keeper = r.replica.NewKeeper(hex.EncodeToString(name[:]), g.policy, g.recalled, g)
	return g
}

func (r *Registry) unpin(g *gate) {
	r.mu.Lock()
	defer r.mu.Unlock()
	g.pins--
	if g.pins == 0 {
		r.markIdleLocked(g)
	}
}

// allGates returns the gates of the moment, for work that may not hold the registry's lock.
func (r *Registry) allGates() []*gate {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Values(r.gates))
}

// Flush hands all spend to the store, if there is one.
func (r *Registry) Flush(ctx context.Context) error {
	for _, g := range r.allGates() {
		if err := g.keeper.Flush(ctx); err != nil {
			return err
		}
	}
	return r.replica.Budget.Flush(ctx)
}
