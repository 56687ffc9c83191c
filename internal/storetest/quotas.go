package storetest

import (
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

const monthTokens = 20*CallCost + 5 // the last call must fit by its estimate

// quotas are the limits that replicas hold together. Windows are short, for the sake of real time.
var quotas = map[string]struct {
	run  func(*testing.T, fleet)
	slow bool
}{
	"a cold burst of several windows": {run: coldBurst, slow: true},
	"a configured rate":               {run: configuredRate},
	"concurrency":                     {run: concurrency},
	"a pause":                         {run: pause, slow: true},
	"a model's month":                 {run: month(mistralrate.WithLimits(mistralrate.Limits{TokensPerMonth: monthTokens}))},
	"the monthly budget":              {run: month(mistralrate.WithMonthlyBudget(monthTokens))},
	"a budget that is set later":      {run: laterBudget},
}

func serving(observe func(mistraltest.Call) *mistraltest.Fault) *mistraltest.Server {
	return mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
		reply := mistraltest.DefaultReply(c)
		reply.Fault = observe(c)
		return reply
	}})
}

func coldBurst(t *testing.T, start fleet) {
	api := mistraltest.NewServer(mistraltest.Config{Limits: []mistraltest.Limit{{Resource: mistraltest.Requests, Max: 20, Window: 2 * time.Second}}})
	Burst(t, 70, start(api)...)
	assert.LessOrEqual(t, api.Counts().Limited, 2)
}

func configuredRate(t *testing.T, start fleet) {
	replicas := start(mistraltest.NewServer(mistraltest.Config{}), mistralrate.WithLimits(mistralrate.Limits{RequestsPerSecond: 20}))
	began := time.Now()
	Burst(t, 21, replicas...)
	assert.GreaterOrEqual(t, time.Since(began), time.Second)
}

func concurrency(t *testing.T, start fleet) {
	var open atomic.Int32
	Burst(t, 24, start(serving(func(mistraltest.Call) *mistraltest.Fault {
		assert.LessOrEqual(t, open.Add(1), int32(2))
		time.Sleep(20 * time.Millisecond)
		open.Add(-1)
		return nil
	}), mistralrate.WithLimits(mistralrate.Limits{MaxConcurrent: 2}))...)
}

func pause(t *testing.T, start fleet) {
	replicas := start(serving(func(c mistraltest.Call) *mistraltest.Fault {
		if c.Number == 1 {
			return &mistraltest.Fault{Status: http.StatusTooManyRequests, Header: http.Header{"Retry-After": {"2"}}}
		}
		return nil
	}), mistralrate.WithMaxRetries(0))
	began := time.Now()
	status, err := Call(t.Context(), replicas[0])
	require.NoError(t, err)
	require.Equal(t, http.StatusTooManyRequests, status)
	time.Sleep(time.Second) // for the news to reach the store
	Burst(t, 1, replicas[1])
	assert.GreaterOrEqual(t, time.Since(began), 2*time.Second)
}

func month(limit mistralrate.Option) func(*testing.T, fleet) {
	return func(t *testing.T, start fleet) {
		replicas := start(mistraltest.NewServer(mistraltest.Config{}), limit)
		Burst(t, 20, replicas...)
		for _, r := range replicas {
			AssertMonthSpent(t, r)
			assert.EqualValues(t, 20*CallCost, r.Stats().MonthTokens)
		}
	}
}

func laterBudget(t *testing.T, start fleet) {
	replicas := start(mistraltest.NewServer(mistraltest.Config{}))
	Burst(t, 60, replicas...)
	for _, r := range replicas {
		require.NoError(t, r.Reconfigure(mistralrate.WithMonthlyBudget(60*CallCost+monthTokens)))
		require.NoError(t, r.Flush(t.Context()))
	}
	Burst(t, 20, replicas...)
	for _, r := range replicas {
		AssertMonthSpent(t, r)
		assert.EqualValues(t, 80*CallCost, r.Stats().MonthTokens)
	}
}
