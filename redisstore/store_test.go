package redisstore_test

import (
	"context"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/internal/redistest"
	"github.com/mistralrate/mistralrate/internal/storetest"
	"github.com/mistralrate/mistralrate/mistraltest"
	"github.com/mistralrate/mistralrate/redisstore"
)

// quotaKey is the key of storetest.Request's quota. Stored spend is lost if it ever changes.
const quotaKey = "mistralrate:{quota:c1e6055777445575e60318a22d369e49}"

func unlimited() *mistraltest.Server { return mistraltest.NewServer(mistraltest.Config{}) }

// patient returns a store to which a busy test machine does not pass for an outage.
func patient(client redis.UniversalClient) *redisstore.Store {
	store := redisstore.New(client)
	store.Timeout = 5 * time.Second
	return store
}

func replica(server *redistest.Server, base http.RoundTripper, opts ...mistralrate.Option) *mistralrate.Transport {
	return mistralrate.NewTransport(base, append(opts, mistralrate.WithStore(patient(server.Client())))...)
}

func TestTheSuite(t *testing.T) {
	t.Parallel()
	storetest.Suite{RealTime: true, Start: func(t *testing.T) func() mistralrate.Store {
		server := redistest.Start(t)
		return func() mistralrate.Store { return patient(server.Client()) }
	}}.Run(t)
}

func TestKeysExpireAndHoldNoSecret(t *testing.T) {
	server := redistest.Start(t)
	storetest.Burst(t, 3, replica(server, mistraltest.NewServer(mistraltest.Config{Limits: mistraltest.PerMinute(60, 1000)}), mistralrate.WithMonthlyBudget(1e6)))
	client := server.Client()
	keys := client.Keys(t.Context(), "*").Val()
	require.ElementsMatch(t, []string{"mistralrate:{budget}", quotaKey}, keys)
	for _, key := range keys {
		value := client.Get(t.Context(), key).Val()
		assert.Contains(t, value, `{"version":1,`)
		assert.NotContains(t, value, "secret")
		assert.Greater(t, client.TTL(t.Context(), key).Val(), 23*time.Hour)
	}
}

func TestARecordOfVersion1Opens(t *testing.T) {
	stored, err := os.ReadFile("testdata/version1.json")
	require.NoError(t, err)
	server := redistest.Start(t)
	require.NoError(t, server.Client().Set(t.Context(), quotaKey, stored, 0).Err())
	transport := replica(server, mistraltest.NewServer(mistraltest.Config{Headers: mistraltest.NoHeaders}))

	resp, err := transport.RoundTrip(storetest.Request(t.Context()))
	require.NoError(t, err)
	require.NoError(t, resp.Body.Close())
	assert.Empty(t, transport.Stats().StoreError)
	assert.Greater(t, transport.Stats().MonthTokens, int64(123_456_000))
}

func TestAValueThatWeDoNotKnowIsLeftAlone(t *testing.T) {
	server := redistest.Start(t)
	for value, want := range map[string]string{
		`{"version":2,"ledger":7}`: "has format version 2", "junk": "is not a record", `{"version":1,"ledger":{"meters":[null]}}`: "is not a record",
	} {
		require.NoError(t, server.Client().Set(t.Context(), quotaKey, value, 0).Err())
		transport := replica(server, unlimited())
		storetest.Burst(t, 2, transport)
		assert.Contains(t, transport.Stats().StoreError, want)
		_, err := storetest.Call(t.Context(), replica(server, unlimited(), mistralrate.WithStoreRequired()))
		require.ErrorContains(t, err, want)
		assert.Equal(t, value, server.Client().Get(t.Context(), quotaKey).Val())
	}
}

func TestSpendSurvivesARedisRestartAndIsAddedOnce(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	a, b := replica(server, unlimited()), replica(server, unlimited())
	storetest.Burst(t, 1, a)
	storetest.Burst(t, 4, b) // of which a knows nothing

	server.Stop()
	storetest.Burst(t, 10, a, b)
	assert.NotEmpty(t, a.Stats().StoreError)

	server.Restart()
	require.Eventually(t, func() bool { return a.Stats().StoreError+b.Stats().StoreError == "" }, 30*time.Second, 50*time.Millisecond)
	newcomer := replica(server, unlimited())
	storetest.Burst(t, 1, newcomer)
	assert.EqualValues(t, 16*storetest.CallCost, newcomer.Stats().MonthTokens)
}

func TestASpentBudgetRefusesWhileRedisIsFull(t *testing.T) {
	server, budget := redistest.Start(t), mistralrate.WithMonthlyBudget(2*storetest.CallCost+5)
	server.NeedReal()
	storetest.Burst(t, 2, replica(server, unlimited(), budget))
	require.NoError(t, server.Client().ConfigSet(t.Context(), "maxmemory", "1").Err())
	newcomer := replica(server, unlimited(), budget)
	storetest.AssertMonthSpent(t, newcomer)
	assert.Contains(t, newcomer.Stats().StoreError, "OOM")
}

// distant is a connection whose every reply is late.
type distant struct{ net.Conn }

func (c distant) Read(p []byte) (int, error) {
	time.Sleep(30 * time.Millisecond)
	return c.Conn.Read(p)
}

func TestANearReplicaDoesNotStarveAFarOne(t *testing.T) {
	server := redistest.Start(t)
	client := redis.NewClient(&redis.Options{Addr: server.Addr, Dialer: func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		return distant{conn}, err
	}})
	defer func() { _ = client.Close() }()
	store := redisstore.New(client)
	store.Timeout = 2 * time.Second
	near, far := replica(server, unlimited()), mistralrate.NewTransport(unlimited(), mistralrate.WithStore(store), mistralrate.WithStoreRequired())

	busy, stop := context.WithCancel(t.Context())
	var calls sync.WaitGroup
	calls.Go(func() {
		for busy.Err() == nil {
			_, _ = storetest.Call(busy, near)
		}
	})
	storetest.Burst(t, 3, far)
	stop()
	calls.Wait()
	assert.Empty(t, far.Stats().StoreError)
}

func TestAKilledReplicasSlotExpiresAndALiveOnesDoesNot(t *testing.T) {
	if testing.Short() {
		t.Skip("waits for a real entry to expire")
	}
	t.Parallel()
	server := redistest.Start(t)
	twoSlots := mistralrate.WithLimits(mistralrate.Limits{MaxConcurrent: 2})
	hold := func(transport *mistralrate.Transport) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		t.Cleanup(cancel)
		resp, err := transport.RoundTrip(storetest.Request(ctx))
		require.NoError(t, err)
		t.Cleanup(func() { _ = resp.Body.Close() })
	}
	doomed := server.Client()
	hold(replica(server, unlimited(), twoSlots))
	hold(mistralrate.NewTransport(unlimited(), twoSlots, mistralrate.WithStore(redisstore.New(doomed))))
	require.NoError(t, doomed.Close())
	killed := time.Now()

	next := replica(server, unlimited(), twoSlots)
	hold(next)
	assert.Greater(t, time.Since(killed), 10*time.Second)
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	_, err := storetest.Call(ctx, next)
	assert.ErrorIs(t, err, context.DeadlineExceeded, "the older call is alive, and keeps its slot")
}

func startCluster(t *testing.T, args ...string) *redistest.Server {
	t.Helper()
	_, bus, _ := net.SplitHostPort(redistest.FreeAddr(t))
	server := redistest.Start(t, append(args, "--cluster-enabled", "yes", "--cluster-port", bus, "--cluster-announce-ip", "127.0.0.1")...)
	if admin := server.Client(); server.Real {
		require.NoError(t, admin.ClusterAddSlotsRange(t.Context(), 0, 16383).Err())
		require.Eventually(t, func() bool { return strings.Contains(admin.ClusterInfo(t.Context()).Val(), "cluster_state:ok") }, 20*time.Second, 50*time.Millisecond)
	}
	return server
}

func TestAClusterClient(t *testing.T) {
	t.Parallel()
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{startCluster(t).Addr}})
	defer func() { _ = client.Close() }()
	store := redisstore.New(client)
	store.Prefix, store.Timeout = "team:", 5*time.Second

	storetest.Burst(t, 2, mistralrate.NewTransport(unlimited(), mistralrate.WithStore(store), mistralrate.WithStoreRequired(), mistralrate.WithMonthlyBudget(1e6)))
	assert.Contains(t, client.Get(t.Context(), "team:{budget}").Val(), `"tokens":30`)
}
