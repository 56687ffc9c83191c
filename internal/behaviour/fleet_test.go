package behaviour_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// These tests compare replicas on a store with one process.

// replicasOn returns n transports on store, or the same one n times if store is nil.
func replicasOn(store mistralrate.Store, n int, base http.RoundTripper, opts ...mistralrate.Option) (replicas []*mistralrate.Transport) {
	if store != nil {
		opts = append(opts, mistralrate.WithStore(store))
	}
	for i := range n {
		if store == nil && i > 0 {
			replicas = append(replicas, replicas[0])
		} else {
			replicas = append(replicas, mistralrate.NewTransport(base, opts...))
		}
	}
	return replicas
}

// twoSecondAPI charges for the prompt and 100 tokens more, and answers in about two seconds.
func twoSecondAPI(limits ...mistraltest.Limit) *mistraltest.Server {
	return mistraltest.NewServer(mistraltest.Config{Limits: limits, Reply: func(c mistraltest.Call) mistraltest.Reply {
		reply := mistraltest.DefaultReply(c)
		reply.CompletionTokens, reply.Duration = 100, time.Duration(1500+c.Number*379%1000)*time.Millisecond
		return reply
	}})
}

// A scarcity is what holds back the backlogs, whose prompts have the given tokens.
type scarcity struct {
	server []mistraltest.Limit
	limits mistralrate.Limits
	prompt int
}

var scarcities = map[string]scarcity{
	"learnt requests":              {server: mistraltest.PerMinute(30, 1e7)},
	"few learnt requests":          {server: mistraltest.PerMinute(12, 1e7)},
	"learnt tokens":                {server: mistraltest.PerMinute(1000, 30_000), prompt: 900},
	"learnt tokens, large prompts": {server: mistraltest.PerMinute(1000, 50_000), prompt: 10_000},
	"a configured rate":            {limits: mistralrate.Limits{RequestsPerSecond: 0.5}},
	"configured tokens":            {limits: mistralrate.Limits{TokensPerMinute: 30_000}, prompt: 900},
	"concurrency":                  {limits: mistralrate.Limits{MaxConcurrent: 1}},
}

// warmUp is left out of the counts. A cold backlog spends its first window before anyone knows the limits.
const warmUp = 3 * time.Minute

// backlogs keeps 16 workers busy on each replica, at that replica's priority. The
// function that it returns stops them, and gives each replica's calls since the warm-up.
func (c scarcity) backlogs(t *testing.T, replicas []*mistralrate.Transport, priorities ...mistralrate.Priority) (stop func() (served []float64, total float64)) {
	t.Helper()
	var (
		workers     sync.WaitGroup
		counts      = make([]atomic.Int64, len(replicas))
		body, began = chatBody("m", strings.Repeat("word", 1+c.prompt)), time.Now()
	)
	ctx, cancel := context.WithCancel(t.Context())
	for i, replica := range replicas {
		for range 16 {
			workers.Go(func() {
				for do(replica, post(mistralrate.ContextWithPriority(ctx, priorities[i%len(priorities)]), chatURL, body)).status == http.StatusOK {
					if time.Since(began) > warmUp {
						counts[i].Add(1)
					}
				}
				assert.Error(t, ctx.Err(), "a call of the backlog was lost")
			})
		}
	}
	return func() (served []float64, total float64) {
		cancel()
		workers.Wait()
		for i := range counts {
			served = append(served, float64(counts[i].Load()))
			total += served[i]
		}
		return served, total
	}
}

// chatBeside sends an urgent chat with a 30 s timeout about every ten seconds, and describes the 40 after the warm-up.
func chatBeside(t *testing.T, replica http.RoundTripper) (meanTime time.Duration, lost int64) {
	t.Helper()
	const chats = 40
	var (
		calls        sync.WaitGroup
		took, failed atomic.Int64
		random       = rand.New(rand.NewPCG(1, 0))
	)
	for counted, warm := 0, time.Now().Add(warmUp); counted < chats; {
		time.Sleep(time.Duration(5000+random.IntN(10_000)) * time.Millisecond)
		began := time.Now()
		if began.After(warm) {
			counted++
		}
		calls.Go(func() {
			got := do(replica, chat(mistralrate.ContextWithPriority(within(t, 30*time.Second), mistralrate.PriorityHigh), "m"))
			if !began.After(warm) {
				return
			}
			if took.Add(int64(time.Since(began))); got.status != http.StatusOK {
				failed.Add(1)
			}
		})
	}
	calls.Wait()
	return time.Duration(took.Load() / chats), failed.Load()
}

func TestUrgentCallsPassTheBacklogsOfOtherReplicas(t *testing.T) {
	skipIfShort(t)
	type result struct {
		meanTime time.Duration
		lost     int64
		batch    float64
	}
	for name, c := range scarcities {
		run := func(where string, store mistralrate.Store) (r result) {
			simulate(t, name+" "+where, func(t *testing.T) {
				replicas := replicasOn(store, 4, twoSecondAPI(c.server...), mistralrate.WithLimits(c.limits))
				stop := c.backlogs(t, replicas[1:], mistralrate.PriorityLow)
				r.meanTime, r.lost = chatBeside(t, replicas[0])
				_, r.batch = stop()
				t.Logf("a chat takes %v, %d lost, %v batch calls", r.meanTime, r.lost, r.batch)
			})
			return r
		}
		one, fleet := run("in one process", nil), run("on a store", &fakeStore{})
		assert.Zero(t, one.lost+fleet.lost, name)
		assert.Less(t, one.meanTime, 4*time.Second, name)
		assert.Less(t, fleet.meanTime, one.meanTime+time.Second, name)
		assert.GreaterOrEqual(t, fleet.batch, 0.9*one.batch, name)
	}
}

// sharesOf returns each replica's share of ten minutes, with a backlog on each at its priority.
func (c scarcity) sharesOf(t *testing.T, priorities ...mistralrate.Priority) []float64 {
	t.Helper()
	stop := c.backlogs(t, replicasOn(&fakeStore{}, len(priorities), twoSecondAPI(c.server...), mistralrate.WithLimits(c.limits)), priorities...)
	time.Sleep(warmUp + 10*time.Minute)
	shares, total := stop()
	t.Log(shares)
	for i := range shares {
		shares[i] /= total
	}
	return shares
}

func TestAnUrgentBacklogLeavesOtherReplicasOneCallInTen(t *testing.T) {
	skipIfShort(t)
	for name, c := range scarcities {
		simulate(t, name, func(t *testing.T) {
			assert.InDelta(t, 0.1, c.sharesOf(t, mistralrate.PriorityHigh, mistralrate.PriorityLow)[1], 0.05)
		})
	}
}

// Turns are loose, and whoever syncs first after a reset takes much of that window. So shares vary from run to run.
func TestEveryReplicaWithABacklogGetsAThirdOfAnEvenShare(t *testing.T) {
	skipIfShort(t)
	for name, c := range scarcities {
		simulate(t, name, func(t *testing.T) {
			shares := c.sharesOf(t, slices.Repeat([]mistralrate.Priority{mistralrate.PriorityNormal}, 4)...)
			assert.Greater(t, slices.Min(shares), 0.25/3)
		})
	}
}

// A slowStore takes 60 ms for each update, and makes as many at once as it has slots.
type slowStore struct {
	fakeStore
	slots chan struct{}
}

func (s *slowStore) Update(ctx context.Context, key string, change func([]byte, time.Time) ([]byte, time.Duration, error)) error {
	s.slots <- struct{}{}
	defer func() { <-s.slots }()
	time.Sleep(59 * time.Millisecond)
	return s.fakeStore.Update(ctx, key, change)
}

func TestReplicasKeepUpOnASlowStore(t *testing.T) {
	skipIfShort(t)
	for _, slots := range []int{1, 100} {
		for _, backlog := range []int{0, 400} {
			simulate(t, fmt.Sprintf("%d updates at once, after a burst of %d", slots, backlog), func(t *testing.T) {
				const calls = 25 * 120
				base := record(twoSecondAPI(mistraltest.PerMinute(30_000, 1e9)...))
				replicas := replicasOn(&slowStore{slots: make(chan struct{}, slots)}, 8, base)
				var (
					running sync.WaitGroup
					waited  time.Duration
				)
				for i := range calls {
					if i >= backlog {
						time.Sleep(time.Second / 25)
					}
					waited -= time.Since(base.began)
					running.Go(func() { succeed(t, replicas[i%len(replicas)], chat(t.Context(), "m")) })
				}
				running.Wait()
				for _, at := range base.sent() {
					waited += at
				}
				t.Log("the mean wait is", waited/calls)
				assert.Less(t, waited/calls, 2*time.Second)
			})
		}
	}
}

// A fullStore can be read, but not written until it has room.
type fullStore struct {
	*fakeStore
	hasRoom atomic.Bool
}

func (s *fullStore) Update(ctx context.Context, key string, change func([]byte, time.Time) ([]byte, time.Duration, error)) error {
	return s.fakeStore.Update(ctx, key, func(old []byte, now time.Time) ([]byte, time.Duration, error) {
		value, ttl, err := change(old, now)
		if value != nil && !s.hasRoom.Load() {
			return nil, 0, errors.New("no space left")
		}
		return value, ttl, err
	})
}

func TestSpendThatWasReadCountsWhileTheStoreIsFull(t *testing.T) {
	for name, limit := range map[string]mistralrate.Option{
		"the budget":      mistralrate.WithMonthlyBudget(500),
		"a model's month": mistralrate.WithLimits(mistralrate.Limits{TokensPerMonth: 500}),
	} {
		for _, left := range []int{0, 2} {
			simulate(t, fmt.Sprint(name, " has ", left, " calls left"), func(t *testing.T) {
				store, base := &fakeStore{}, script(costing(100))
				burst(t, mistralrate.NewTransport(base, limit, mistralrate.WithStore(store)), 5-left)
				full := &fullStore{fakeStore: store}
				newcomer := mistralrate.NewTransport(base, limit, mistralrate.WithStore(full))
				for range left {
					burst(t, newcomer, 1)
					time.Sleep(3 * time.Second) // It reads the store again, and must not count its own spend twice.
				}
				_ = refusal(t, do(newcomer, chat(t.Context(), "m")).err, mistralrate.ReasonMonthSpent)
				assert.EqualValues(t, 500, newcomer.Stats().MonthTokens)

				full.hasRoom.Store(true)
				time.Sleep(3 * time.Second)
				assert.EqualValues(t, 500, store.month(t))
			})
		}
	}
}
