package redisstore_test

import (
	"context"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/internal/redistest"
	"github.com/mistralrate/mistralrate/mistraltest"
	"github.com/mistralrate/mistralrate/redisstore"
)

// A socket stops synctest's clock, so these tests run in real time, on short windows.

const callCost = 15 // of request, under mistraltest.DefaultReply

func request(ctx context.Context) *http.Request {
	req, _ := http.NewRequestWithContext(ctx, http.MethodPost, "http://127.0.0.1/v1/chat/completions",
		strings.NewReader(`{"model":"m","messages":[{"role":"user","content":"a secret prompt!"}]}`))
	req.Header.Set("Authorization", "Bearer secret-key")
	return req
}

func call(ctx context.Context, transport http.RoundTripper) (int, error) {
	resp, err := transport.RoundTrip(request(ctx))
	if err != nil {
		return 0, err
	}
	defer func() { _ = resp.Body.Close() }()
	_, err = io.Copy(io.Discard, resp.Body)
	return resp.StatusCode, err
}

// burst spreads n calls over replicas, and waits until all have succeeded.
func burst(t *testing.T, n int, replicas ...*mistralrate.Transport) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var calls sync.WaitGroup
	for i := range n {
		calls.Go(func() {
			status, err := call(ctx, replicas[i%len(replicas)])
			assert.Equal(t, http.StatusOK, status, "error: %v", err)
		})
	}
	calls.Wait()
}

// replica is patient, so that a busy test machine does not pass for an outage.
func replica(server *redistest.Server, base http.RoundTripper, opts ...mistralrate.Option) *mistralrate.Transport {
	store := redisstore.New(server.Client())
	store.Timeout = 5 * time.Second
	return mistralrate.NewTransport(base, append(opts, mistralrate.WithStore(store))...)
}

type fleet func(base http.RoundTripper, opts ...mistralrate.Option) []*mistralrate.Transport

// onBoth runs test on four callers of one transport, and on four transports of one Redis.
func onBoth(t *testing.T, test func(t *testing.T, start fleet)) {
	t.Helper()
	t.Parallel()
	t.Run("memory", func(t *testing.T) {
		test(t, func(base http.RoundTripper, opts ...mistralrate.Option) []*mistralrate.Transport {
			return slices.Repeat([]*mistralrate.Transport{mistralrate.NewTransport(base, opts...)}, 4)
		})
	})
	t.Run("redis", func(t *testing.T) {
		server := redistest.Start(t)
		test(t, func(base http.RoundTripper, opts ...mistralrate.Option) (replicas []*mistralrate.Transport) {
			for range 4 {
				replicas = append(replicas, replica(server, base, opts...))
			}
			return replicas
		})
	})
}

func serving(observe func(mistraltest.Call) *mistraltest.Fault) *mistraltest.Server {
	return mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
		reply := mistraltest.DefaultReply(c)
		reply.Fault = observe(c)
		return reply
	}})
}

func TestAColdBurstOfSeveralWindows(t *testing.T) {
	onBoth(t, func(t *testing.T, start fleet) {
		api := mistraltest.NewServer(mistraltest.Config{Limits: []mistraltest.Limit{{Resource: mistraltest.Requests, Max: 20, Window: 2 * time.Second}}})
		burst(t, 70, start(api)...)
		assert.LessOrEqual(t, api.Counts().Limited, 2)
	})
}

func TestAConfiguredRate(t *testing.T) {
	onBoth(t, func(t *testing.T, start fleet) {
		replicas := start(mistraltest.NewServer(mistraltest.Config{}), mistralrate.WithLimits(mistralrate.Limits{RequestsPerSecond: 20}))
		began := time.Now()
		burst(t, 31, replicas...)
		assert.GreaterOrEqual(t, time.Since(began), 1500*time.Millisecond)
	})
}

func TestConcurrency(t *testing.T) {
	onBoth(t, func(t *testing.T, start fleet) {
		var open atomic.Int32
		burst(t, 24, start(serving(func(mistraltest.Call) *mistraltest.Fault {
			assert.LessOrEqual(t, open.Add(1), int32(2))
			time.Sleep(20 * time.Millisecond)
			open.Add(-1)
			return nil
		}), mistralrate.WithLimits(mistralrate.Limits{MaxConcurrent: 2}))...)
	})
}

func TestAPause(t *testing.T) {
	onBoth(t, func(t *testing.T, start fleet) {
		replicas := start(serving(func(c mistraltest.Call) *mistraltest.Fault {
			if c.Number == 1 {
				return &mistraltest.Fault{Status: http.StatusTooManyRequests, Header: http.Header{"Retry-After": {"2"}}}
			}
			return nil
		}), mistralrate.WithMaxRetries(0))
		began := time.Now()
		status, err := call(t.Context(), replicas[0])
		require.NoError(t, err)
		require.Equal(t, http.StatusTooManyRequests, status)
		time.Sleep(500 * time.Millisecond) // for the news to reach Redis
		burst(t, 1, replicas[1])
		assert.GreaterOrEqual(t, time.Since(began), 2*time.Second)
	})
}

func TestTheMonth(t *testing.T) {
	const tokens = 20*callCost + 5 // the last call must fit by its estimate
	for name, limit := range map[string]mistralrate.Option{
		"of a model": mistralrate.WithLimits(mistralrate.Limits{TokensPerMonth: tokens}), "of the budget": mistralrate.WithMonthlyBudget(tokens),
	} {
		t.Run(name, func(t *testing.T) {
			onBoth(t, func(t *testing.T, start fleet) {
				replicas := start(mistraltest.NewServer(mistraltest.Config{}), limit)
				burst(t, 20, replicas...)
				for _, r := range replicas {
					_, err := call(t.Context(), r)
					var refused *mistralrate.RefusedError
					require.ErrorAs(t, err, &refused)
					assert.Equal(t, mistralrate.ReasonMonthSpent, refused.Reason)
					assert.EqualValues(t, 20*callCost, r.Stats().MonthTokens)
				}
			})
		})
	}
}
