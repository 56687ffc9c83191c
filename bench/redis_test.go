package bench

import (
	"context"
	"fmt"
	"regexp"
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

// scriptStats is how many scripts Redis has run, and the microseconds that they took.
func scriptStats(ctx context.Context, client *redis.Client) (calls, micros float64) {
	if m := regexp.MustCompile(`cmdstat_eval:calls=(\d+),usec=(\d+)`).FindStringSubmatch(client.Info(ctx, "commandstats").Val()); m != nil {
		calls, _ = strconv.ParseFloat(m[1], 64)
		micros, _ = strconv.ParseFloat(m[2], 64)
	}
	return calls, micros
}

// BenchmarkRedis has replicas take turns on one quota: at 50 calls a second in
// all, which is the highest limit on record, and then as fast as they can.
func BenchmarkRedis(b *testing.B) {
	for _, gap := range []time.Duration{time.Second / 50, 0} {
		for _, replicas := range []int{1, 4, 32} {
			b.Run(fmt.Sprintf("every=%v/replicas=%d", gap, replicas), func(b *testing.B) { benchmarkRedis(b, replicas, gap) })
		}
	}
}

func benchmarkRedis(b *testing.B, replicas int, gap time.Duration) {
	server := redistest.Start(b)
	if !server.Real {
		b.Skip("needs redis-server")
	}
	body, admin := chatOf("m", 2000), server.Client()
	transports := make([]*mistralrate.Transport, replicas)
	for i := range transports {
		transports[i] = mistralrate.NewTransport(answering(completion), mistralrate.WithStore(redisstore.New(server.Client())), mistralrate.WithStoreRequired())
		call(b, transports[i], body)
	}
	require.NoError(b, admin.ConfigResetStat(b.Context()).Err())

	var (
		next, spent atomic.Int64
		running     sync.WaitGroup
	)
	b.ResetTimer()
	start := time.Now()
	for _, transport := range transports {
		running.Go(func() {
			for i := next.Add(1); i <= int64(b.N); i = next.Add(1) {
				time.Sleep(time.Until(start.Add(time.Duration(i) * gap)))
				began := time.Now()
				call(b, transport, body)
				spent.Add(int64(time.Since(began)))
			}
		})
	}
	running.Wait()

	n := float64(b.N)
	trips, micros := scriptStats(b.Context(), admin)
	b.ReportMetric(trips/n, "trips/call")
	b.ReportMetric(micros/n, "redis-µs/call")
	b.ReportMetric(float64(spent.Load())/n/1e6, "ms/call")
	b.ReportMetric(n/b.Elapsed().Seconds(), "calls/s")
	b.ReportMetric(float64(admin.StrLen(b.Context(), admin.RandomKey(b.Context()).Val()).Val()), "record-B")
}
