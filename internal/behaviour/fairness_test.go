package behaviour_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// These tests have many tenants, or a full queue.

// overloadOf offers 150% of a quota for ten minutes, from so many tenants whose callers give up
// after 30 s. It counts the answers that were read, and those that were paid for and not read.
func overloadOf(t *testing.T, tenants int, giveUp func(*http.Request, time.Duration) (*http.Request, func())) (read, unread int) {
	t.Helper()
	const quota, minutes = 120, 10
	server := mistraltest.NewServer(mistraltest.Config{
		Limits: mistraltest.PerMinute(quota, 1e9),
		Reply: func(c mistraltest.Call) mistraltest.Reply {
			return mistraltest.Reply{Duration: time.Duration(2000+c.Number*379%4000) * time.Millisecond}
		},
	})
	base := record(server)
	transport := mistralrate.NewTransport(base)
	random := rand.New(rand.NewPCG(1, 0))
	var (
		calls    sync.WaitGroup
		answered atomic.Int64
	)
	for range quota * minutes * 3 / 2 {
		user := ofTenant(strconv.Itoa(random.IntN(tenants)))
		calls.Go(func() {
			req, done := giveUp(chat(user(t.Context()), "m"), 30*time.Second)
			defer done()
			if got := do(transport, req); got.err == nil && got.status == http.StatusOK {
				answered.Add(1)
			}
		})
		time.Sleep(time.Duration(random.ExpFloat64() * float64(time.Minute) / (1.5 * quota)))
	}
	calls.Wait()
	read = int(answered.Load())
	return read, len(base.sent()) - server.Counts().Limited - read
}

func TestTenantsDoNotWasteAnOverloadedQuota(t *testing.T) {
	skipIfShort(t)
	for manner, giveUp := range impatience {
		// A tenant with several calls waiting may spend its turn on one that is nearly out of time.
		for tenants, mostUnread := range map[int]int{1: 10, 3: 60, 30: 60, 10_000: 10} {
			simulate(t, fmt.Sprint(tenants, " tenants with ", manner), func(t *testing.T) {
				read, unread := overloadOf(t, tenants, giveUp)
				t.Log(read, "read,", unread, "paid for and not read")
				assert.GreaterOrEqual(t, read, 1200)
				assert.LessOrEqual(t, unread, mostUnread)
			})
		}
	}
}

func TestAStreamOfNewTenantsDoesNotStarveARegularOne(t *testing.T) {
	skipIfShort(t)
	simulate(t, "", func(t *testing.T) {
		transport := limited(script(step{}), oneASecond)
		defer keepBusy(t, transport, 4, ofTenant("regular").request)()
		ctx, leave := context.WithCancel(t.Context())
		var newcomers sync.WaitGroup
		defer newcomers.Wait()
		defer leave()

		// Each second, an even share is one call divided among the tenants who wait.
		var (
			evenShare float64
			waiting   atomic.Int64
		)
		for i := range 2000 {
			newcomers.Go(func() {
				waiting.Add(1)
				defer waiting.Add(-1)
				do(transport, ofTenant(strconv.Itoa(i)).request(ctx))
			})
			time.Sleep(900 * time.Millisecond)
			evenShare += 0.9 / float64(waiting.Load()+1)
		}
		got := tenantsOf(t, transport)["regular"].Calls
		t.Log(got, "calls, where an even share is", evenShare)
		assert.InDelta(t, evenShare, got, 10, "it may fall behind by the newcomers' credit")
	})
}

func TestAFullQueueRefusesTheLowestPriority(t *testing.T) {
	high, low := mistralrate.PriorityHigh, mistralrate.PriorityLow
	for name, c := range map[string]struct {
		queued, last mistralrate.Priority
		lastTenant   string
		wantRefused  int
	}{
		"another tenant's low priority evicts nobody": {queued: high, last: low, lastTenant: "other", wantRefused: 5},
		"a high priority evicts another tenant's":     {queued: low, last: high, lastTenant: "other", wantRefused: 4},
		"or its own tenant's":                         {queued: low, last: high, lastTenant: "flood", wantRefused: 4},
	} {
		simulate(t, name, func(t *testing.T) {
			transport := limited(script(step{}), oneASecond, mistralrate.WithMaxQueue(4))
			contexts := repeat(ofTenant("flood")(t.Context()), c.queued, 5)
			contexts = append(contexts, repeat(ofTenant(c.lastTenant)(t.Context()), c.last, 1)...)
			errs := make([]error, len(contexts))
			var calls sync.WaitGroup
			for i, ctx := range contexts {
				calls.Go(func() { errs[i] = do(transport, chat(ctx, "m")).err })
				synctest.Wait()
			}
			calls.Wait()
			_ = refusal(t, errs[c.wantRefused], mistralrate.ReasonQueueFull)
			errs[c.wantRefused] = nil
			assert.NoError(t, errors.Join(errs...))
		})
	}
}
