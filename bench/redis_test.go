package bench

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/internal/redistest"
	"github.com/mistralrate/mistralrate/redisstore"
)

const (
	callEvery = time.Second / 50 // the highest limit on record
	apiTakes  = 200 * time.Millisecond
)

// BenchmarkRedis sends 50 calls a second to one quota, each through the next replica
// and without waiting for earlier ones. It reports the time that sharing adds to a call.
func BenchmarkRedis(b *testing.B) {
	for _, roundTrip := range []time.Duration{0, 5 * time.Millisecond} {
		for _, replicas := range []int{1, 4, 16} {
			b.Run(fmt.Sprintf("away=%v/replicas=%d", roundTrip, replicas), func(b *testing.B) { benchmarkRedis(b, replicas, roundTrip) })
		}
	}
	b.Run("away=5ms/replicas=16/budget", func(b *testing.B) {
		benchmarkRedis(b, 16, 5*time.Millisecond, mistralrate.WithMonthlyBudget(1e12))
	})
}

func benchmarkRedis(b *testing.B, replicas int, roundTrip time.Duration, opts ...mistralrate.Option) {
	server := redistest.Start(b)
	server.NeedReal()
	body, admin, api := chatOf("m", 2000), server.Client(), answering(completion)
	slowAPI := roundTripFunc(func(req *http.Request) (*http.Response, error) {
		time.Sleep(apiTakes)
		return api.RoundTrip(req)
	})
	transports := make([]*mistralrate.Transport, replicas)
	for i := range transports {
		store := redisstore.New(clientAt(b, server.Addr, roundTrip))
		transports[i] = mistralrate.NewTransport(slowAPI, append(opts, mistralrate.WithStore(store), mistralrate.WithStoreRequired())...)
		call(b, transports[i], body)
	}
	require.NoError(b, admin.ConfigResetStat(b.Context()).Err())

	var calls sync.WaitGroup
	added, start := make([]time.Duration, b.N), time.Now()
	for i := range added {
		time.Sleep(time.Until(start.Add(time.Duration(i) * callEvery)))
		calls.Go(func() {
			began := time.Now()
			call(b, transports[i%replicas], body)
			added[i] = time.Since(began) - apiTakes
		})
	}
	calls.Wait()

	slices.Sort(added)
	trips, micros := scriptStats(b.Context(), admin)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(added[b.N/2].Seconds()*1000, "median-ms")
	b.ReportMetric(added[b.N*95/100].Seconds()*1000, "p95-ms")
	b.ReportMetric(trips/float64(b.N), "trips/call")
	b.ReportMetric(micros/float64(b.N), "redis-µs/call")
	quotas := admin.Keys(b.Context(), "*{quota:*}").Val()
	require.Len(b, quotas, 1)
	b.ReportMetric(float64(admin.StrLen(b.Context(), quotas[0]).Val()), "record-B")
}

// scriptStats returns how many scripts Redis has run, and the microseconds that they took.
func scriptStats(ctx context.Context, client *redis.Client) (calls, micros float64) {
	if m := regexp.MustCompile(`cmdstat_eval:calls=(\d+),usec=(\d+)`).FindStringSubmatch(client.Info(ctx, "commandstats").Val()); m != nil {
		calls, _ = strconv.ParseFloat(m[1], 64)
		micros, _ = strconv.ParseFloat(m[2], 64)
	}
	return calls, micros
}

// clientAt returns a client whose every reply is late by roundTrip.
func clientAt(b *testing.B, addr string, roundTrip time.Duration) *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: addr, Dialer: func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		return &distantConn{Conn: conn, roundTrip: roundTrip}, err
	}})
	b.Cleanup(func() { _ = client.Close() })
	return client
}

type distantConn struct {
	net.Conn
	roundTrip time.Duration
	asked     atomic.Bool
}

func (c *distantConn) Write(p []byte) (int, error) {
	c.asked.Store(true)
	return c.Conn.Write(p)
}

func (c *distantConn) Read(p []byte) (int, error) {
	if c.asked.Swap(false) {
		time.Sleep(c.roundTrip)
	}
	return c.Conn.Read(p)
}
