package quota

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/ranked"
)

// maxIdleTenants is how many tenants with no call under way a quota remembers. Those idle longest are forgotten.
const maxIdleTenants = 10_000

// TenantStatus describes one tenant's use of a quota.
type TenantStatus struct {
	Name             string
	Calls, Tokens    int64
	Waited           time.Duration
	Waits            int64 // in Waited, however short, and however they ended
	Queued, InFlight int
}

// A tenant is a party whose calls share the quota evenly with those of others.
type tenant struct {
	TenantStatus
	flows [ledger.Lanes]*flow // nil until it uses that lane
	idle  ranked.Slot[int, *tenant]
}

// tenants are those who use one quota.
type tenants struct {
	byName map[string]*tenant
	idle   ranked.Heap[int, *tenant] // all of one rank, so in the order in which they fell idle
}

// flowOf returns the flow in which an attempt of c would wait.
func (ts *tenants) flowOf(c Call) *flow {
	t := ts.byName[c.Tenant]
	if t == nil {
		t = &tenant{TenantStatus: TenantStatus{Name: c.Tenant}}
		ts.byName[t.Name] = t
		ts.update(t)
	}
	if t.flows[c.Lane] == nil {
		t.flows[c.Lane] = &flow{tenant: t}
	}
	return t.flows[c.Lane]
}

// update follows a change in the number of t's attempts that are queued or in flight.
func (ts *tenants) update(t *tenant) {
	if t.Queued+t.InFlight > 0 {
		ts.idle.Remove(&t.idle)
		return
	}
	ts.idle.Set(&t.idle, t, 0)
	if ts.idle.Len() > maxIdleTenants {
		oldest := ts.idle.First()
		ts.idle.Remove(oldest)
		delete(ts.byName, oldest.Thing.Name)
	}
}
