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
	place ranked.Slot[int, *tenant]
}

// tenants are those who use one quota.
type tenants struct {
	byName     map[string]*tenant
	queued     ranked.Heap[int, *tenant] // the one with most in the queue first
	idle       ranked.Heap[int, *tenant] // in the order in which they fell idle
	last       *tenant                   // whose attempt was last to come or go
	switchedAt time.Time                 // when that last changed
}

// flowOf returns the flow in which an attempt of c would wait.
func (ts *tenants) flowOf(c Call) *flow {
	t := ts.byName[c.Tenant]
	if t == nil {
		if ts.idle.Len() >= maxIdleTenants {
			oldest := ts.idle.First()
			ts.idle.Remove(oldest)
			delete(ts.byName, oldest.Thing.Name)
		}
		t = &tenant{TenantStatus: TenantStatus{Name: c.Tenant}}
		ts.byName[t.Name] = t
		ts.idle.Set(&t.place, t, 0)
	}
	if t.flows[c.Lane] == nil {
		t.flows[c.Lane] = &flow{tenant: t}
	}
	return t.flows[c.Lane]
}

// count changes the numbers of t's attempts that are queued and in flight.
func (ts *tenants) count(t *tenant, queued, inFlight int) {
	if ts.last != nil && ts.last != t {
		ts.switchedAt = time.Now()
	}
	if ts.last = t; t.Queued > 0 {
		ts.queued.Remove(&t.place)
	} else {
		ts.idle.Remove(&t.place)
	}
	switch t.Queued, t.InFlight = t.Queued+queued, t.InFlight+inFlight; {
	case t.Queued > 0:
		ts.queued.Set(&t.place, t, -t.Queued)
	case t.InFlight == 0:
		ts.idle.Set(&t.place, t, 0)
	}
}

// makesWayFor returns the waiter who must leave a full queue so that t can join
// it, or nil. That is the last waiter of the tenant with most in the queue.
func (ts *tenants) makesWayFor(t *tenant) *waiter {
	most := ts.queued.First().Thing
	if most.Queued <= t.Queued+1 {
		return nil
	}
	for lane := ledger.Lanes - 1; ; lane-- {
		if f := most.flows[lane]; f != nil && f.len() > 0 {
			return f.last()
		}
	}
}

// crowdsOthers reports whether t has several calls under way while other tenants are about.
func (ts *tenants) crowdsOthers(now time.Time, t *tenant) bool {
	return t.Queued+t.InFlight > 1 && now.Sub(ts.switchedAt) < time.Minute
}

// A yardstick measures calls in whatever limits the quota. Its unit is the usual
// call, so that tenants' shares keep their meaning when another limit takes over.
type yardstick struct {
	resource string  // that last held the queue
	usual    float64 // amount of it that a call takes; zero until one has been measured
	heldAt   time.Time
}

// heldBy notes that the queue waits for resource. A rate of requests spaces every call out for a moment,
// even where another limit is the tighter one, so it takes over only when no other has held for a minute.
func (y *yardstick) heldBy(now time.Time, resource string) {
	switch {
	case resource == "":
	case resource == y.resource:
		y.heldAt = now
	case resource != ledger.Requests || now.Sub(y.heldAt) > time.Minute:
		*y = yardstick{resource: resource, heldAt: now}
	}
}

// expect returns the cost of a call that is expected to take so many tokens.
func (y *yardstick) expect(tokens int64) float64 {
	if y.resource != ledger.Tokens || y.usual == 0 {
		return 1
	}
	return float64(tokens) / y.usual
}

// measure returns the cost of a call that has ended.
func (y *yardstick) measure(answer ledger.Answer, tokens int64, took time.Duration) float64 {
	amount := 1.0
	switch y.resource {
	case ledger.Tokens:
		amount = float64(tokens)
	case ledger.Concurrency:
		amount = took.Seconds()
	default:
		for _, r := range answer.Readings {
			if r.Resource == y.resource && r.Cost > 0 {
				amount = float64(r.Cost)
			}
		}
	}
	if amount == 0 {
		return 1 // A failure has had a turn too, or a tenant with bad inputs would take them all.
	}
	if y.usual == 0 {
		y.usual = amount
	}
	const memory = 64 // calls
	y.usual += (amount - y.usual) / memory
	return amount / y.usual
}
