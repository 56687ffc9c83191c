package quota

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/replica"
)

// Totals count what a gate has done.
type Totals struct {
	Requests, Tokens     int64
	Refused, Abandoned   int64 // attempts that it turned away, and whose callers left its queue
	Waited               time.Duration
	Retries, RateLimited int64
	Fallbacks, Failed    int64
}

// A Status is a snapshot of one quota.
type Status struct {
	Key
	Totals
	Levels           []ledger.Level
	Queued, InFlight int
	WaitingFor       string
	MonthTokens      int64
	Paused           breaker.Cause
	PausedFor        time.Duration
	Tenants          []TenantStatus // empty unless some call has named one
}

// A Snapshot is the state of a registry.
type Snapshot struct {
	Quotas      []Status
	Budget      *ledger.Level // nil without one
	MonthTokens int64
	StoreErr    error
}

// Snapshot reports on every quota that the registry holds, in no order.
func (r *Registry) Snapshot() Snapshot {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.evict()
	s := Snapshot{MonthTokens: r.spend.sum(time.Now()), StoreErr: r.site.StoreErr()}
	for _, g := range r.gates {
		status, month := g.status()
		s.Quotas = append(s.Quotas, status)
		s.MonthTokens += gained(month, g.recalled)
	}
	if r.site.Budget != nil {
		level, spent := r.site.Budget.Level()
		s.Budget, s.MonthTokens = &level, max(s.MonthTokens, spent)
	}
	return s
}

func (g *gate) status() (Status, ledger.Month) {
	g.Lock()
	defer g.Unlock()
	v := g.keeper.View()
	s := Status{Key: g.key, Totals: g.totals, Levels: g.levels(v), Queued: g.queue.len, InFlight: g.inFlight, WaitingFor: g.holds.current()}
	s.MonthTokens = v.Month.Tokens
	if b := &v.Ledger.Breaker; b.Strikes > 0 && (b.Until.After(v.Now) || s.Queued > 0) {
		s.Paused, s.PausedFor = b.Cause, max(0, b.Until.Sub(v.Now))
	}
	for name, t := range g.queue.tenants.byName {
		if name != "" || len(g.queue.tenants.byName) > 1 {
			s.Tenants = append(s.Tenants, t.TenantStatus)
		}
	}
	return s, *v.Month
}

func (g *gate) levels(v replica.View) []ledger.Level {
	return v.Ledger.Levels(v.Now, g.policy, v.Month.Level(v.Today, g.policy.TokensPerMonth))
}
