package sim

import (
	"net/http"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// remainingSeen plays s, and returns what each answer said was left of the requests, or -1.
func remainingSeen(t *testing.T, s Situation) (seen []int) {
	t.Helper()
	var mu sync.Mutex
	s.Play(t, clientOf(func(base http.RoundTripper, req *http.Request) (*http.Response, error) {
		resp, err := base.RoundTrip(req)
		require.NoError(t, err)
		remaining, err := strconv.Atoi(resp.Header.Get("X-Ratelimit-Remaining-Req-Minute"))
		if err != nil {
			remaining = -1
		}
		mu.Lock()
		defer mu.Unlock()
		seen = append(seen, remaining)
		return resp, nil
	}), nil)
	return seen
}

func TestQuirksOfHeaders(t *testing.T) {
	for name, c := range map[string]struct {
		quirks quirks
		want   []int
	}{
		"none":    {quirks{}, []int{11, 10, 9, 8, 7}},
		"stale":   {quirks{staleBy: 4 * time.Second}, []int{11, 11, 11, 10, 9}},
		"missing": {quirks{missingShare: 1}, []int{-1, -1, -1, -1, -1}},
		"changed": {quirks{changeBy: 2, changeAt: 5 * time.Second}, []int{11, 10, 9, 20, 19}},
		"bucket":  {quirks{bucket: true}, []int{11, 10, 9, 9, 8}}, // A call comes back every 5 s.
	} {
		// One worker sends a call about every 2.3 s.
		s := Situation{Seed: 1, PerMinute: 12, Workers: 1, calls: 5, prompt: 100, completion: 1, rest: 2 * time.Second}
		s.resource = mistraltest.Requests
		s.law = mistraltest.Rolling
		s.quirks = c.quirks
		assert.Equal(t, c.want, remainingSeen(t, s), name)
	}
}

func TestQuirksThatRefuse(t *testing.T) {
	for name, c := range map[string]struct {
		quirks quirks
		served int
	}{
		"in flight":  {quirks{hidden: []mistraltest.Limit{{Resource: mistraltest.InFlight, Max: 3}}}, 3},
		"per second": {quirks{hidden: []mistraltest.Limit{hiddenRequests(4, time.Second, mistraltest.Rolling)}}, 4},
		"a bucket":   {quirks{bucket: true}, 8},
	} {
		s := pool()
		s.PerMinute = 8
		s.quirks = c.quirks
		o := s.Play(t, direct, nil)
		assert.Equal(t, c.served, servedIn(o), name)
		assert.Equal(t, 10-c.served, o.Refused, name)
	}
}

func TestAnotherProgramSpendsTheQuota(t *testing.T) {
	s := pool()
	s.Workers = 1
	s.law = mistraltest.Rolling
	s.quirks.otherShare = 0.7
	seen := remainingSeen(t, s)
	assert.InDelta(t, 100-10-16, seen[9], 10, "it sends about 16 calls beside these ten")
}

func TestJitterSlowsCallsByItsSize(t *testing.T) {
	s := pool()
	steady := s.Play(t, direct, nil)
	s.quirks.jitter = 500 * time.Millisecond
	var added time.Duration
	for i, c := range s.Play(t, direct, nil).Calls {
		added += c.Ended - steady.Calls[i].Ended
	}
	assert.InDelta(t, 0.5, added.Seconds()/10, 0.2, "each way takes 0.25 s more on average")
}

func TestNeighboursAreLabelled(t *testing.T) {
	type label struct {
		priority int
		tenant   string
	}
	for who, want := range map[neighbours]map[label]int{
		urgentBesideLow:    {{priority: -1}: 10, {priority: 1}: 1},
		urgentBesideNormal: {{}: 10, {priority: 1}: 1},
		lightTenant:        {{tenant: "heavy"}: 10, {tenant: "light"}: 1},
		manyTenants:        {{tenant: "0"}: 5, {tenant: "1"}: 5},
	} {
		s := pool()
		s.neighbours = who
		s.tenants = 2
		if who != manyTenants {
			s.rareGap = time.Minute
		}
		var mu sync.Mutex
		got := map[label]int{}
		o := s.Play(t, clientOf(func(base http.RoundTripper, req *http.Request) (*http.Response, error) {
			mu.Lock()
			got[label{priority: Priority(req), tenant: Tenant(req)}]++
			mu.Unlock()
			return base.RoundTrip(req)
		}), nil)
		assert.Equal(t, want, got, who)
		assert.Equal(t, who != manyTenants, o.Calls[len(o.Calls)-1].Rare, who)
	}
}

func TestASeedGivesTheSameOutcomeTwice(t *testing.T) {
	for seed := range uint64(10) {
		s := DrawWild(seed)
		first := s.Play(t, direct, nil)
		require.Equal(t, first, s.Play(t, direct, nil), "seed %d", seed)
	}
}

func TestThreeModelsShareAHiddenLimit(t *testing.T) {
	load := Hidden()[5]
	assert.Equal(t, 11*time.Minute+15*time.Second, load.Must.Took)
	// With this seed, the 450 calls are sent at once.
	assert.Equal(t, 1, Run(t, load, direct, 5).Served)
}
