package main

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func (p process) peakMiB(t *testing.T) int {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Process.Pid))
	require.NoError(t, err)
	kib, err := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
	require.NoError(t, err)
	return kib >> 10
}

// endlessStreams begins a stream for every call, and keeps it open.
func endlessStreams(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	w.Header().Set("Content-Type", "text/event-stream")
	_, _ = io.WriteString(w, "data: {\"choices\":[{\"delta\":{\"content\":\"Bonjour\"}}]}\n\n")
	_ = http.NewResponseController(w).Flush()
	<-r.Context().Done()
}

func TestTenThousandCallersUnderAMemoryLimit(t *testing.T) {
	if testing.Short() {
		t.Skip("opens 10,000 connections")
	}
	const callers = 10_000
	for _, c := range []struct{ capMiB, bodySize, inFlight int }{{512, 2000, 1}, {128, 2000, 1}, {256, 100_000, 1}, {256, 2000, callers}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			limit := fmt.Sprintf("GOMEMLIMIT=%dMiB", c.capMiB*9/10) // as in a container of that size
			proxy := startWith(t, []string{limit}, serve(t, http.HandlerFunc(endlessStreams)), "-max-concurrent", strconv.Itoa(c.inFlight))
			body := chatOf(c.bodySize)
			for range callers {
				dial(t, proxy.url, postHead(len(body))+body)
			}

			var held int
			await(t, "every call to be held or refused", func() bool {
				stats := statsOf(t, proxy.url)
				if len(stats.Quotas) == 0 {
					return false
				}
				quota := stats.Quotas[0]
				held = quota.Queued + quota.InFlight
				return held+int(quota.Refused)+int(stats.Proxy.Errors["memory_full"]) == callers && quota.InFlight == min(held, c.inFlight)
			})
			t.Logf("it holds %d calls, and its peak was %d MiB", held, proxy.peakMiB(t))
			assert.Less(t, proxy.peakMiB(t), c.capMiB)
			assert.Greater(t, held*(callCost+c.bodySize), c.capMiB<<20/4, "it uses the memory that it has")
		})
	}
}
