package quota

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

const high, normal, low = 0, 1, 2

// A testQueue is a queue with no keeper. Its waiters join two seconds apart, and cost their tokens.
type testQueue struct {
	*queue
	gate  *gate
	now   time.Time
	names map[*waiter]string
}

func newTestQueue() *testQueue {
	g := &gate{yardstick: yardstick{resource: ledger.Tokens, usual: 1}}
	g.queue.tenants.byName = map[string]*tenant{}
	return &testQueue{queue: &g.queue, gate: g, now: time.Now(), names: map[*waiter]string{}}
}

func (q *testQueue) newWaiter(tenant string, lane int, tokens int64) *waiter {
	q.now = q.now.Add(2 * together)
	w := &waiter{call: Call{Tenant: tenant, Lane: lane}, ctx: context.Background(), gate: q.gate, joined: q.now, tokens: tokens}
	w.flow = q.tenants.flowOf(w.call)
	return w
}

// join queues a waiter for each word. Its first letter is the tenant, and the word is its name.
// The word may end in + for a high priority, - for a low one, or $ for three times the usual cost.
func (q *testQueue) join(words string) {
	for word := range strings.FieldsSeq(words) {
		w := q.waiterFor(word)
		q.names[w] = word
		q.push(w)
	}
}

func (q *testQueue) waiterFor(word string) *waiter {
	switch word[len(word)-1] {
	case '+':
		return q.newWaiter(word[:1], high, 1)
	case '-':
		return q.newWaiter(word[:1], low, 1)
	case '$':
		return q.newWaiter(word[:1], normal, 3)
	}
	return q.newWaiter(word[:1], normal, 1)
}

// serve sends the head, and ends it at its expected cost.
func (q *testQueue) serve() *waiter {
	w := q.head()
	w.flow.tenant.InFlight++
	q.remove(w)
	q.sent(w)
	q.ended(w, w.charged)
	return w
}

// drain serves everyone, and returns their names. Those that end in ? will probably time out.
func (q *testQueue) drain() string {
	var order []string
	for q.len > 0 {
		q.setAside(func(w *waiter) bool { return strings.HasSuffix(q.names[w], "?") })
		order = append(order, q.names[q.serve()])
	}
	return strings.Join(order, " ")
}

func times(n int, word string) string { return strings.Repeat(word+" ", n) }

func TestTheOrderOfService(t *testing.T) {
	for name, c := range map[string]struct{ before, joins, want string }{
		"first come, first served":       {joins: "a1 a2 a3", want: "a1 a2 a3"},
		"by priority":                    {joins: "a- a a+", want: "a+ a a-"},
		"a low priority has one in ten":  {joins: "a- " + times(10, "a+"), want: times(9, "a+") + "a- a+"},
		"priority comes before fairness": {before: times(20, "a"), joins: "b- a", want: "a b-"},
		"tenants take turns":             {joins: "a1 a2 a3 b1 b2 c1", want: "a1 b1 c1 a2 b2 a3"},
		"by cost":                        {joins: "a1$ a2$ b1 b2 b3 b4", want: "a1$ b1 b2 b3 a2$ b4"},
		"a newcomer passes a flood":      {before: times(20, "a"), joins: "a b b b", want: "b b b a"},
		"but only by its credit":         {before: times(500, "a"), joins: "a " + times(12, "b"), want: times(credit+1, "b") + "a b b b"},

		"calls that will time out go last, the newest first": {joins: "a1? a2? a3 a4", want: "a3 a4 a2? a1?"},
		"whatever their tenants":                             {joins: "a? b? c d", want: "c d b? a?"},
		"but not behind a flood":                             {before: times(20, "a"), joins: "b? a1 a2", want: "b? a1 a2"},
		"and a flood of them buries nobody":                  {before: times(20, "a"), joins: "b? a1? a2? a3?", want: "b? a3? a2? a1?"},
	} {
		q := newTestQueue()
		q.join(c.before)
		q.drain()
		q.join(c.joins)
		assert.Equal(t, c.want, q.drain(), name)
	}
}

func TestCallsThatStayGetTheirTurnBack(t *testing.T) {
	q := newTestQueue()
	q.join("a? b? c")
	q.setAside(func(w *waiter) bool { return q.names[w] != "c" })
	q.serve()
	q.setAside(func(*waiter) bool { return false })
	assert.Equal(t, "a?", q.names[q.serve()])
}

func TestWhoMakesWayInAFullQueue(t *testing.T) {
	for name, c := range map[string]struct{ queued, newcomer, want string }{
		"the tenant with most":         {queued: "a1 b1 b2 b3 a2", newcomer: "c", want: "b3"},
		"not for itself":               {queued: "a1 a2 a3", newcomer: "a"},
		"nor for one with nearly all":  {queued: "a1 a2 b1", newcomer: "b"},
		"the lowest priority":          {queued: "a1 a2 a3 b-", newcomer: "c+", want: "b-"},
		"even within a tenant":         {queued: "a1 a2", newcomer: "a+", want: "a2"},
		"never for a lower priority":   {queued: "a+ a+ a+ a", newcomer: "b-"},
		"whatever it has of a greater": {queued: "a+ a+ a+ a-", newcomer: "b-"},
	} {
		q := newTestQueue()
		q.join(c.queued)
		assert.Equal(t, c.want, q.names[q.makesWayFor(q.waiterFor(c.newcomer))], name)
	}
}

func TestOnlyAHeavyTenantLeavesRoomAndOnlyForOthers(t *testing.T) {
	q := newTestQueue()
	lane := &q.lanes[normal]
	flood, light := q.waiterFor("a").flow, q.waiterFor("b").flow
	leavesRoom := func(f *flow, after time.Duration) bool {
		_, found := lane.otherTenants(q.now.Add(after), f)
		return found
	}
	q.join(times(20, "a"))
	q.drain()
	lane.noteArrival(q.now, flood, 1)
	assert.False(t, leavesRoom(flood, 0), "alone")

	lane.noteArrival(q.now, light, 1)
	lane.noteArrival(q.now, flood, 1)
	assert.True(t, leavesRoom(flood, ledger.DemandMemory))
	assert.False(t, leavesRoom(flood, ledger.DemandMemory+time.Second))
	assert.False(t, leavesRoom(light, 0))
}

func TestAFloodKeepsRoomForTheLargestRecentCallOfOtherTenants(t *testing.T) {
	type call struct {
		tenant string
		tokens int64
	}
	for name, c := range map[string]struct {
		calls []call // two minutes apart
		want  int64
	}{
		"a small call follows":   {calls: []call{{"b", 8000}, {"b", 100}}, want: 8000},
		"so do other tenants'":   {calls: []call{{"b", 8000}, {"c", 100}, {"d", 100}}, want: 8000},
		"its own does not count": {calls: []call{{"a", 9000}, {"b", 8000}, {"b", 100}}, want: 8000},
	} {
		q := newTestQueue()
		lane := &q.lanes[normal]
		q.join(times(20, "a"))
		q.drain()
		for _, call := range c.calls {
			q.now = q.now.Add(2 * time.Minute)
			lane.noteArrival(q.now, q.waiterFor(call.tenant).flow, call.tokens)
		}
		got, _ := lane.otherTenants(q.now, q.waiterFor("a").flow)
		assert.Equal(t, c.want, got, name)
	}
}

func TestTwoFloodsThatBeginTogetherAreBothHeavy(t *testing.T) {
	q := newTestQueue()
	q.join(times(20, "a b"))
	for range 20 {
		q.serve()
	}
	assert.True(t, q.lanes[normal].heavy(q.waiterFor("a").flow))
	assert.True(t, q.lanes[normal].heavy(q.waiterFor("b").flow))
}

func TestIdleTenantsAreBoundedAfterABurst(t *testing.T) {
	q := newTestQueue()
	for i := range maxIdleTenants * 3 / 2 {
		q.push(q.newWaiter(strconv.Itoa(i), normal, 1))
	}
	for q.len > 0 {
		q.serve()
	}
	assert.Len(t, q.tenants.byName, maxIdleTenants)
	assert.NotContains(t, q.tenants.byName, "0", "the one idle longest goes first")
}

func eachSeed(t *testing.T, test func(t *testing.T, random *rand.Rand)) {
	t.Helper()
	for seed := range uint64(20) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { test(t, rand.New(rand.NewPCG(seed, 0))) })
	}
}

func TestBacklogsGetEvenSharesWhateverTheirSizes(t *testing.T) {
	const largest = 20
	eachSeed(t, func(t *testing.T, random *rand.Rand) {
		q := newTestQueue()
		sizes := make([]int64, 2+random.IntN(8))
		enqueue := func(tenant int) { q.push(q.newWaiter(strconv.Itoa(tenant), normal, 1+random.Int64N(sizes[tenant]))) }
		for tenant := range sizes {
			sizes[tenant] = 1 + random.Int64N(largest)
			for range 2 + random.IntN(20) {
				enqueue(tenant)
			}
		}
		spent := make([]int64, len(sizes))
		for range 500 {
			w := q.serve()
			tenant, _ := strconv.Atoi(w.call.Tenant)
			spent[tenant] += w.tokens
			enqueue(tenant)
			require.LessOrEqual(t, slices.Max(spent)-slices.Min(spent), int64(largest))
		}
	})
}

// Each call that is served is replaced by one of any priority, from a regular tenant or from a new one.
func TestNobodyStarves(t *testing.T) {
	const waiting = 12
	// A call waits for each of the others in its flow, a round for each of those, and a newcomer's credit of
	// rounds. In its priority's every turn, it may be passed by both of the others.
	const mostPassed = (waiting + credit) * waiting * (ledger.MaxPasses + 2) / 4
	eachSeed(t, func(t *testing.T, random *rand.Rand) {
		q := newTestQueue()
		newcomers, urgent := random.Float64(), random.Float64()
		joinedAt := map[*waiter]int{}
		for step := range 2 * mostPassed {
			for q.len < waiting {
				tenant, lane := strconv.Itoa(random.IntN(3)), random.IntN(ledger.Lanes)
				if random.Float64() < newcomers {
					tenant = fmt.Sprint("new ", step, q.len)
				}
				if random.Float64() < urgent {
					lane = high
				}
				w := q.newWaiter(tenant, lane, 1)
				joinedAt[w] = step
				q.push(w)
			}
			delete(joinedAt, q.serve())
			for w, joined := range joinedAt {
				if step-joined > mostPassed {
					require.Failf(t, "a call starves", "tenant %q, lane %d", w.call.Tenant, w.call.Lane)
				}
			}
		}
	})
}

func TestAPreviewListsEveryoneAndBeginsWithTheHead(t *testing.T) {
	eachSeed(t, func(t *testing.T, random *rand.Rand) {
		q := newTestQueue()
		mayLeave := map[*waiter]bool{}
		for range 200 {
			for range random.IntN(4) {
				w := q.newWaiter(strconv.Itoa(random.IntN(1+random.IntN(20))), random.IntN(ledger.Lanes), 1+random.Int64N(5))
				mayLeave[w] = random.IntN(3) == 0
				q.push(w)
			}
			if q.len == 0 {
				continue
			}
			q.setAside(func(w *waiter) bool { return mayLeave[w] })
			listed := map[*waiter]int{}
			for w := range q.inOrder {
				require.Zero(t, listed[w], "listed twice")
				listed[w] = len(listed) + 1
			}
			require.Len(t, listed, q.len)
			require.Len(t, slices.Collect(q.all), q.len)
			require.Equal(t, 1, listed[q.serve()])
		}
	})
}

// all yields every waiter, in no order.
func (q *queue) all(yield func(*waiter) bool) {
	for lane := range q.lanes {
		for f := range q.lanes[lane].longest.All {
			for w := f.head(); w != nil; w = f.after(w) {
				if !yield(w) {
					return
				}
			}
		}
	}
}
