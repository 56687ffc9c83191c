package quota

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/replica"
)

// Totals count what a gate has done.
type Totals struct {
	Requests    int64
	Tokens      int64
	Retries     int64
	RateLimited int64
	Fallbacks   int64
	Abandoned   int64 // callers who left the queue
	Waited      time.Duration

	OCRPages     int64
	AudioSeconds float64

	Failed      int64 // calls that were sent, and ended badly
	LastFailure Incident
	Refused     int64 // attempts that were not sent
	LastRefusal Incident
}

// An Incident is a failure or a refusal.
type Incident struct {
	Cause string
	At    time.Time
}

// AddFailure counts a failed call. The cause reaches users' dashboards, so it must
// be in our own words: an error's text or an answer's body may hold a key or a prompt.
func (t *Totals) AddFailure(cause string) {
	t.Failed++
	t.LastFailure = Incident{Cause: cause, At: time.Now().Round(0)}
}

// AddRefusal counts a refused attempt.
func (t *Totals) AddRefusal(reason ledger.Reason) {
	t.Refused++
	t.LastRefusal = Incident{Cause: string(reason), At: time.Now().Round(0)}
}

// A Status is a snapshot of one quota.
type Status struct {
	Key
	Totals
	Levels       []ledger.Level
	Queued       int
	QueuedByLane [ledger.Lanes]int
	InFlight     int
	WaitingFor   string
	ExpectedWait time.Duration // of the last call in the queue
	MonthTokens  int64
	Paused       breaker.Cause
	PausedFor    time.Duration
	Tenants      []TenantStatus // empty unless some call has named one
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
	r.evictLocked()
	s := Snapshot{MonthTokens: r.spend.sum(time.Now()), StoreErr: r.replica.StoreErr()}
	for _, g := range r.gates {
		status, month := g.status()
		s.Quotas = append(s.Quotas, status)
		s.MonthTokens += gained(month, g.recalled)
	}
	// On a store, the budget also knows of quotas that only other replicas have used.
	budget, spent := r.replica.Budget.Level()
	s.Budget = budget
	s.MonthTokens = max(s.MonthTokens, spent)
	return s
}

func (g *gate) status() (Status, ledger.Month) {
	g.Lock()
	defer g.Unlock()
	v := g.keeper.ViewLocked()
	levels := g.levelsLocked(v) // This also moves the month on to today.
	s := Status{
		Key:          g.key,
		Totals:       g.totals,
		Levels:       levels,
		Queued:       g.queue.len,
		QueuedByLane: g.queue.byLane,
		InFlight:     g.inFlight,
		WaitingFor:   g.holds.current(),
		ExpectedWait: g.expectedWaitLocked(time.Now()),
		MonthTokens:  v.Month.Tokens,
		Tenants:      g.tenantsLocked(),
	}
	if b := &v.Ledger.Breaker; b.Strikes > 0 && (b.Until.After(v.Now) || s.Queued > 0) {
		s.Paused = b.Cause
		s.PausedFor = max(0, b.Until.Sub(v.Now))
	}
	return s, *v.Month
}

// tenantsLocked describes the quota's tenants, or none if no call has named one.
func (g *gate) tenantsLocked() (statuses []TenantStatus) {
	byName := g.queue.tenants.byName
	if len(byName) == 1 && byName[""] != nil {
		return nil
	}
	for _, t := range byName {
		statuses = append(statuses, t.TenantStatus)
	}
	return statuses
}

func (g *gate) levelsLocked(v replica.View) []ledger.Level {
	return v.Ledger.Levels(v.Now, g.policy, v.Month.Level(v.Today, g.policy.TokensPerMonth))
}
