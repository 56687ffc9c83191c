package bench

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mistralrate/mistralrate"
)

// BenchmarkPause times 2,000 answers that each lengthen a pause, behind which callers with deadlines are queued.
func BenchmarkPause(b *testing.B) {
	const inFlight = 2000
	for _, queued := range []int{4000, 40_000} {
		b.Run(fmt.Sprint(queued), func(b *testing.B) {
			for b.Loop() {
				b.StopTimer()
				var (
					answer = make(chan struct{})
					warm   atomic.Bool
				)
				transport := mistralrate.NewThrottle(roundTripFunc(func(req *http.Request) (*http.Response, error) {
					if !warm.Swap(true) {
						return answering(completion).RoundTrip(req)
					}
					<-answer
					return &http.Response{StatusCode: http.StatusServiceUnavailable, Header: http.Header{"Retry-After": {"100"}}, Body: http.NoBody}, nil
				}), mistralrate.WithLimits(mistralrate.Limits{MaxConcurrent: inFlight}))
				body := chatOf("m", 100)
				call(b, transport, body)

				ctx, leave := context.WithTimeout(b.Context(), time.Hour)
				var answered, all sync.WaitGroup
				answered.Add(inFlight)
				for range inFlight + queued {
					all.Go(func() {
						if resp, err := send(ctx, transport, body); err == nil {
							_ = resp.Body.Close()
							answered.Done()
						}
					})
				}
				for q := (mistralrate.QuotaStats{}); q.Queued < queued || q.InFlight < inFlight; q = transport.Stats().Quotas[0] {
					time.Sleep(time.Millisecond)
				}
				b.StartTimer()
				close(answer)
				answered.Wait()
				b.StopTimer()
				leave()
				all.Wait()
				b.StartTimer()
			}
		})
	}
}
