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

// BenchmarkRedis reports the time that sharing a quota adds to a call.
func BenchmarkRedis(b *testing.B) {
	for _, roundTrip := range []time.Duration{0, 5 * time.Millisecond} {
		for _, replicas := range []int{1, 4, 16} {
			b.Run(fmt.Sprintf("away=%v/replicas=%d", roundTrip, replicas), fleet{replicas: replicas, roundTrip: roundTrip}.benchmark)
		}
	}
	withBudget := fleet{replicas: 16, roundTrip: 5 * time.Millisecond, options: []mistralrate.Option{mistralrate.WithMonthlyBudget(1e12)}}
	b.Run("away=5ms/replicas=16/budget", withBudget.benchmark)
}

// A fleet is transports in one process that share a real Redis.
type fleet struct {
	replicas  int
	roundTrip time.Duration // is added to each of Redis's replies
	options   []mistralrate.Option
}

// A sharingCost is what a fleet adds to a call.
type sharingCost struct {
	medianMillis, p95Millis float64
	trips, redisMicros      float64
	recordBytes             float64
}

func (f fleet) benchmark(b *testing.B) {
	cost := f.measure(b, b.N)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(cost.medianMillis, "median-ms")
	b.ReportMetric(cost.p95Millis, "p95-ms")
	b.ReportMetric(cost.trips, "trips/call")
	b.ReportMetric(cost.redisMicros, "redis-µs/call")
	b.ReportMetric(cost.recordBytes, "record-B")
}

// measure sends n calls to one quota, 50 a second, each through the next replica and without waiting for earlier ones.
func (f fleet) measure(tb testing.TB, n int) sharingCost {
	tb.Helper()
	server := redistest.Start(tb)
	server.NeedReal()
	admin := server.Client()
	body := chatOf("m", 2000)
	api := answering(completion)
	slowAPI := roundTripFunc(func(req *http.Request) (*http.Response, error) {
		time.Sleep(apiTakes)
		return api.RoundTrip(req)
	})
	transports := make([]*mistralrate.Transport, f.replicas)
	for i := range transports {
		store := redisstore.New(clientAt(tb, server.Addr, f.roundTrip))
		options := append(slices.Clip(f.options), mistralrate.WithStore(store), mistralrate.WithStoreRequired())
		transports[i] = mistralrate.NewTransport(slowAPI, options...)
		call(tb, transports[i], body)
	}
	require.NoError(tb, admin.ConfigResetStat(tb.Context()).Err())

	var calls sync.WaitGroup
	added := make([]time.Duration, n)
	start := time.Now()
	for i := range added {
		time.Sleep(time.Until(start.Add(time.Duration(i) * callEvery)))
		calls.Go(func() {
			began := time.Now()
			call(tb, transports[i%f.replicas], body)
			added[i] = time.Since(began) - apiTakes
		})
	}
	calls.Wait()

	slices.Sort(added)
	trips, micros := scriptStats(tb.Context(), admin)
	quotas := admin.Keys(tb.Context(), "*{quota:*}").Val()
	require.Len(tb, quotas, 1)
	return sharingCost{
		medianMillis: added[n/2].Seconds() * 1000,
		p95Millis:    added[n*95/100].Seconds() * 1000,
		trips:        trips / float64(n),
		redisMicros:  micros / float64(n),
		recordBytes:  float64(admin.StrLen(tb.Context(), quotas[0]).Val()),
	}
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
func clientAt(tb testing.TB, addr string, roundTrip time.Duration) *redis.Client {
	tb.Helper()
	client := redis.NewClient(&redis.Options{Addr: addr, Dialer: func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		return &distantConn{Conn: conn, roundTrip: roundTrip}, err
	}})
	tb.Cleanup(func() { _ = client.Close() })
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
