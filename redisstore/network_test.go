package redisstore_test

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/internal/redistest"
	"github.com/mistralrate/mistralrate/internal/storetest"
	"github.com/mistralrate/mistralrate/redisstore"
)

const near, far, silent = time.Millisecond, 150 * time.Millisecond, time.Hour

// A network leads to a real Redis over TLS, on synctest's clock. That clock stands
// still while a socket is read, so only the network's own delay takes any time.
type network struct {
	addr      string // whichever a client asks for: a cluster names its plain port
	tls       *tls.Config
	roundTrip atomic.Int64
	dials     atomic.Int32
	dropReply atomic.Bool // the next reply breaks its connection instead
}

type conn struct {
	net.Conn
	network *network
	asked   atomic.Bool
}

func (n *network) dial(_ context.Context, _, _ string) (net.Conn, error) {
	n.dials.Add(1)
	n.travel()
	socket, err := net.Dial("tcp", n.addr) //nolint:noctx // A socket cannot follow synctest's deadlines.
	return tls.Client(&conn{Conn: socket, network: n}, n.tls), err
}

func (n *network) travel() { time.Sleep(time.Duration(n.roundTrip.Load())) }

func (c *conn) Write(p []byte) (int, error) {
	c.asked.Store(true)
	return c.Conn.Write(p)
}

func (c *conn) Read(p []byte) (int, error) {
	if c.asked.Swap(false) {
		c.network.travel()
	}
	n, err := c.Conn.Read(p)
	if c.network.dropReply.Swap(false) {
		return 0, io.EOF
	}
	return n, err
}

func (*conn) SetReadDeadline(time.Time) error  { return nil }
func (*conn) SetWriteDeadline(time.Time) error { return nil }

func hangUp(client io.Closer) {
	_ = client.Close()
	time.Sleep(100 * silent) // for the commands that were given up on
}

// across runs test with a client that has a password and a database to ask for.
func across(t *testing.T, roundTrip time.Duration, test func(*testing.T, *network, *redis.Client)) {
	t.Helper()
	addr := redistest.FreeAddr(t)
	args, config := redistest.TLS(t, addr)
	config.MaxVersion = tls.VersionTLS12 // the slower handshake
	redistest.Start(t, append(args, "--requirepass", "password")...).NeedReal()
	synctest.Test(t, func(t *testing.T) {
		n := &network{addr: addr, tls: config}
		n.roundTrip.Store(int64(roundTrip))
		client := redis.NewClient(&redis.Options{Addr: addr, Dialer: n.dial, Password: "password", DB: 1})
		defer hangUp(client)
		test(t, n, client)
	})
}

func TestConnectingToAFarRedisIsNoOutage(t *testing.T) {
	across(t, far, func(t *testing.T, _ *network, client *redis.Client) {
		transport := mistralrate.NewTransport(unlimited(), mistralrate.WithStore(redisstore.New(client)), mistralrate.WithStoreRequired(), mistralrate.WithMonthlyBudget(1e6))
		storetest.Burst(t, 1, transport)
		assert.Empty(t, transport.Stats().StoreError)
		assert.EqualValues(t, storetest.CallCost, transport.Stats().MonthTokens)
	})
}

func TestConnectingAgainIsNoOutage(t *testing.T) {
	across(t, far, func(t *testing.T, n *network, client *redis.Client) {
		store := redisstore.New(client)
		require.NoError(t, storetest.Increment(t.Context(), store, "key"))

		taken := client.Conn()
		defer func() { _ = taken.Close() }()
		require.NoError(t, taken.ScriptFlush(t.Context()).Err())
		require.NoError(t, storetest.Increment(t.Context(), store, "key"), "on the pool's second connection")

		n.dropReply.Store(true)
		require.NoError(t, storetest.Increment(t.Context(), store, "key"), "on a broken connection")
		assert.Equal(t, "3", storetest.Get(t, store, "key"))
		assert.EqualValues(t, 3, n.dials.Load())
	})
}

func TestAWriteWhoseReplyIsLostIsMadeOnce(t *testing.T) {
	across(t, near, func(t *testing.T, n *network, client *redis.Client) {
		store := redisstore.New(client)
		require.NoError(t, store.Update(t.Context(), "key", func(old []byte, _ time.Time) ([]byte, time.Duration, error) {
			n.dropReply.Store(old == nil)
			return append(old, "once"...), time.Hour, nil
		}))
		assert.Equal(t, "once", storetest.Get(t, store, "key"))
		assert.EqualValues(t, 2, n.dials.Load())
	})
}

func TestARedisThatDoesNotAnswerIsGivenUpOn(t *testing.T) {
	for name, c := range map[string]struct{ before, want time.Duration }{
		"ever":               {silent, 2500 * time.Millisecond},
		"any more, and near": {near, 500 * time.Millisecond},
		"any more, and far":  {far, 2400 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			across(t, c.before, func(t *testing.T, n *network, client *redis.Client) {
				store := redisstore.New(client)
				if c.before != silent {
					require.NoError(t, storetest.Increment(t.Context(), store, "key"))
				}
				n.roundTrip.Store(int64(silent))
				began := time.Now()
				err := storetest.Increment(t.Context(), store, "key")
				require.ErrorContains(t, err, "no reply in time")
				require.NotErrorIs(t, err, context.DeadlineExceeded)
				assert.Equal(t, c.want, time.Since(began))
			})
		})
	}
}

func TestARedisThatMovesAwayIsFoundAgain(t *testing.T) {
	across(t, near, func(t *testing.T, n *network, client *redis.Client) {
		store := redisstore.New(client)
		require.NoError(t, storetest.Increment(t.Context(), store, "key"))
		n.roundTrip.Store(int64(far))
		n.dropReply.Store(true)
		require.ErrorContains(t, storetest.Increment(t.Context(), store, "key"), "no reply in time")
		time.Sleep(2 * time.Second)
		n.dropReply.Store(true)
		require.NoError(t, storetest.Increment(t.Context(), store, "key"))
	})
}

func TestAnUpdateThatKeepsLosingEnds(t *testing.T) {
	across(t, far, func(t *testing.T, _ *network, client *redis.Client) {
		err := redisstore.New(client).Update(t.Context(), "key", func([]byte, time.Time) ([]byte, time.Duration, error) {
			return []byte("value"), time.Hour, client.Incr(t.Context(), "mistralrate:{key}").Err()
		})
		assert.ErrorContains(t, err, "other replicas kept writing first")
	})
}

func TestConnectingToAFarClusterIsNoOutage(t *testing.T) {
	t.Parallel()
	addr := redistest.FreeAddr(t)
	args, config := redistest.TLS(t, addr)
	startCluster(t, args...).NeedReal()
	synctest.Test(t, func(t *testing.T) {
		n := &network{addr: addr, tls: config}
		n.roundTrip.Store(int64(far))
		client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{addr}, Dialer: n.dial})
		defer hangUp(client)
		began := time.Now()
		require.NoError(t, storetest.Increment(t.Context(), redisstore.New(client), "key"))
		t.Logf("the first update took %d round trips, on %d connections", time.Since(began)/far, n.dials.Load())
	})
}
