package bench

import (
	"fmt"
	"io"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

// BenchmarkTenants queues the same calls behind one slot for few tenants and for many, and times it from empty to empty.
func BenchmarkTenants(b *testing.B) {
	const callers = 10_000
	for _, tenants := range []int{10, 10_000} {
		b.Run(fmt.Sprint(tenants), func(b *testing.B) {
			transport := mistralrate.NewTransport(answering(completion), mistralrate.WithLimits(mistralrate.Limits{MaxConcurrent: 1}))
			body := chatOf("m", 2000)
			for b.Loop() {
				slot, err := send(b.Context(), transport, body)
				require.NoError(b, err)
				var calls sync.WaitGroup
				for i := range callers {
					calls.Go(func() {
						resp, err := send(mistralrate.ContextWithTenant(b.Context(), fmt.Sprint(i%tenants)), transport, body)
						if assert.NoError(b, err) {
							_, _ = io.Copy(io.Discard, resp.Body)
							_ = resp.Body.Close()
						}
					})
				}
				for queued := 0; queued < callers; queued = transport.Stats().Quotas[0].Queued {
					time.Sleep(50 * time.Millisecond) // Stats lists every tenant, so it is asked rarely.
				}
				require.NoError(b, slot.Body.Close())
				calls.Wait()
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*callers), "ns/call")
		})
	}
}
