package main

import (
	"bufio"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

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

// serveHTTP2 starts an upstream with TLS, and returns the variable that makes the proxy trust it.
func serveHTTP2(t *testing.T, h http.Handler) (url, variable string) {
	t.Helper()
	server := httptest.NewUnstartedServer(h)
	server.EnableHTTP2 = true
	server.StartTLS()
	t.Cleanup(server.Close)
	file := filepath.Join(t.TempDir(), "upstream.pem")
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	require.NoError(t, os.WriteFile(file, certificate, 0o600))
	return server.URL, "SSL_CERT_FILE=" + file
}

func TestSlowCallersOfLargeAnswersUnderAMemoryLimit(t *testing.T) {
	const limitMiB = 100
	for callers, answerMiB := range map[int]int{50: 10, 150: 6} { // 150 wide windows would not fit.
		t.Run(strconv.Itoa(callers), func(t *testing.T) {
			answer := []byte(chatOf(answerMiB << 20))
			var sent atomic.Int64
			upstream, trust := serveHTTP2(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				assert.Equal(t, 2, r.ProtoMajor)
				w.Header().Set("Content-Type", "application/json")
				for chunk := range slices.Chunk(answer, 64<<10) {
					n, _ := w.Write(chunk)
					sent.Add(int64(n))
				}
			}))
			proxy := startWith(t, []string{fmt.Sprintf("GOMEMLIMIT=%dMiB", limitMiB), trust}, upstream, "-caller-timeout", "10m")
			var conns []net.Conn
			for range callers {
				conns = append(conns, dial(t, proxy.url, postHead(len(chatBody))+chatBody))
			}

			// Nobody reads until every buffer between the upstream and the callers is full.
			await(t, "every call to be sent", func() bool {
				quotas := statsOf(t, proxy.url).Quotas
				return len(quotas) == 1 && quotas[0].Requests == int64(callers)
			})
			await(t, "the upstream to be held up", func() bool {
				before := sent.Load()
				time.Sleep(time.Second)
				return sent.Load() == before
			})
			for _, conn := range conns {
				require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
				require.Len(t, readAnswer(t, bufio.NewReader(conn)).body, len(answer))
			}
			t.Logf("its peak was %d MiB", proxy.peakMiB(t))
			assert.Less(t, proxy.peakMiB(t), limitMiB)
		})
	}
}
