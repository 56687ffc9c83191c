package quota

import (
	"context"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A crowd is the callers of one quota, which allows about one of their calls a second.
type crowd struct {
	registry *Registry
	gate     *gate
	calls    sync.WaitGroup
}

func newCrowd() *crowd {
	registry := NewRegistry(Config{
		Policy:   func(string) ledger.Policy { return ledger.Policy{TokensPerMinute: 60_000} },
		MaxQueue: DefaultMaxQueue,
		Outage:   breaker.OutageBounds{Longest: time.Hour, NeverAnswered: time.Hour},
	})
	return &crowd{registry: registry, gate: registry.pin(Key{})}
}

// start begins a call that takes a second, and returns once it has been sent or queued.
func (c *crowd) start(ctx context.Context, lane int, tenant string, timeout time.Duration) {
	c.calls.Go(func() {
		now := time.Now()
		call := Call{Size: estimate.Size{Text: 3000}, Lane: lane, Tenant: tenant, Began: now, Joined: now}
		if timeout > 0 {
			call.Timeout = now.Add(timeout)
		}
		lease, _, err := c.registry.Acquire(ctx, call, []Choice{{}})
		if err != nil {
			return
		}
		time.Sleep(time.Second)
		lease.Observe(ledger.Answer{Outcome: ledger.Served}, Contact{Answered: true})
		lease.Settle(lease.Estimate().Cost, estimate.Usage{})
	})
	synctest.Wait()
}

// inspect calls look with the head of the queue, if it waits only to leave room, and reports whether it does.
func (c *crowd) inspect(look func(head *waiter)) bool {
	g := c.gate
	g.Lock()
	defer g.Unlock()
	head := g.queue.head()
	if head == nil || g.holds.current() != ledger.RoomKept {
		return false
	}
	look(head)
	return true
}

// keptFor reports whether w is one of those for whom head leaves room.
func keptFor(head, w *waiter) bool {
	lane := w.gate.queue.laneOf(w)
	switch {
	case w.call.Lane != head.call.Lane:
		return w.call.Lane < head.call.Lane
	case w.flow != head.flow:
		return lane.heavy(head.flow) && !lane.heavy(w.flow)
	default:
		return w.amongHurried != nil && head.amongHurried == nil
	}
}

func TestNobodyWaitsBesideRoomThatIsKeptForThem(t *testing.T) {
	kept := 0
	eachSeed(t, func(t *testing.T, random *rand.Rand) {
		synctest.Test(t, func(t *testing.T) {
			c := newCrowd()
			ctx, leave := context.WithCancel(t.Context())
			defer c.calls.Wait()
			defer leave()

			floodLane := random.IntN(ledger.Lanes)
			for range 100 {
				c.start(ctx, floodLane, "0", 0)
				if random.IntN(4) == 0 {
					timeout := time.Duration(random.IntN(2)) * 30 * time.Second
					c.start(ctx, random.IntN(ledger.Lanes), strconv.Itoa(random.IntN(4)), timeout)
				}
				keeps := c.inspect(func(head *waiter) {
					for w := range c.gate.queue.all {
						assert.False(t, keptFor(head, w), "tenant %s in lane %d, behind tenant %s in lane %d",
							w.call.Tenant, w.call.Lane, head.call.Tenant, head.call.Lane)
					}
				})
				if keeps {
					kept++
				}
				time.Sleep(time.Duration(random.IntN(1000)) * time.Millisecond)
			}
		})
	})
	assert.Greater(t, kept, 200, "room was seldom kept, so little was checked")
}

func TestNoRoomIsKeptForNobody(t *testing.T) {
	eachSeed(t, func(t *testing.T, random *rand.Rand) {
		synctest.Test(t, func(t *testing.T) {
			c := newCrowd()
			ctx, leave := context.WithCancel(t.Context())
			defer c.calls.Wait()
			defer leave()

			lane := random.IntN(low)
			for range 100 {
				c.start(ctx, lane, "only", 0)
				c.inspect(func(*waiter) { t.Error("one tenant's calls, of one priority and with no timeout, leave room") })
				time.Sleep(time.Duration(random.IntN(600)) * time.Millisecond)
			}
			assert.Positive(t, c.registry.Snapshot().Quotas[0].Queued, "the limit was reached")
		})
	})
}
