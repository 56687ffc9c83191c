package main

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func chatOf(size int) string { return strings.Replace(chatBody, "hi", strings.Repeat("x", size), 1) }

func setTempDir(t *testing.T, dir string) {
	t.Helper()
	t.Setenv("TMPDIR", dir)
	t.Setenv("TMP", dir) // Windows
}

func TestMemoryForBodiesIsBounded(t *testing.T) {
	proxy := inProcess(t, unlimited(), "-requests-per-second", "0.001", "-max-buffered-mib", "1")
	require.Equal(t, http.StatusOK, post(t.Context(), proxy.url, chatBody).status)
	assert.Equal(t, http.StatusRequestEntityTooLarge, post(t.Context(), proxy.url, chatOf(1<<20)).status)

	go post(t.Context(), proxy.url, chatOf(1_000_000))
	awaitQueued(t, proxy.url, 1)
	for range 3 {
		got := post(t.Context(), proxy.url, chatOf(100_000))
		assert.Equal(t, http.StatusTooManyRequests, got.status)
		assert.Contains(t, got.body, "-max-buffered-mib")
		assert.Empty(t, got.header.Get("X-Should-Retry"))
	}
	assert.Equal(t, map[string]int64{"body_too_large": 1, "memory_full": 3}, statsOf(t, proxy.url).Proxy.Errors)
	assert.Contains(t, proxy.log.String(), "code=memory_full")
}

func TestAQueuedBodyTakesTheMemoryThatItClaims(t *testing.T) {
	heap := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc)
	}
	for _, size := range []int{maxInMemory / 2, maxInMemory + 1} {
		proxy := inProcess(t, unlimited(), "-requests-per-second", "0.001")
		require.Equal(t, http.StatusOK, post(t.Context(), proxy.url, chatBody).status)
		body := chatOf(size)
		before := heap()
		for range 3 {
			go post(t.Context(), proxy.url, body)
		}
		awaitQueued(t, proxy.url, 3)
		assert.InEpsilon(t, proxy.bodies.memory.inUse(), heap()-before, 0.4, size)
		runtime.KeepAlive(body)
	}
}

func TestADeclaredLengthClaimsNothing(t *testing.T) {
	proxy := inProcess(t, unlimited(), "-max-buffered-mib", "1")
	for i := range 64 {
		dial(t, proxy.url, postHead(33<<20>>(i%8)))
	}
	await(t, "the silent callers", func() bool { return proxy.traffic.current().Calls == 64 })
	assert.Equal(t, http.StatusOK, post(t.Context(), proxy.url, chatBody).status)
	assert.Zero(t, proxy.bodies.disk.inUse())
}

func TestBodiesOfAnySizeArriveWholeAndAreRetried(t *testing.T) {
	data := make([]byte, 40<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for name, c := range map[string]struct {
		size     int
		chunked  bool
		disk     string
		tempDir  string
		attempts int32
	}{
		"the largest in memory":    {maxInMemory, true, "0", "", 2},
		"the smallest on disk":     {maxInMemory + 1, true, "9", "", 2},
		"40 MiB":                   {40 << 20, false, "40", "", 2},
		"more than the disk takes": {12 << 20, false, "3", "", 2},
		"the same in chunks":       {12 << 20, true, "10", "", 2},
		"no directory":             {maxWithoutDisk, false, "40", "missing", 2},
		"too large for both":       {maxWithoutDisk + 1, false, "3", "", 1},
		"that too in chunks":       {maxWithoutDisk + 100, true, "0", "", 1},
	} {
		t.Run(name, func(t *testing.T) {
			if testing.Short() && c.size >= maxWithoutDisk {
				t.Skip("copies tens of MiB")
			}
			dir := t.TempDir()
			setTempDir(t, filepath.Join(dir, c.tempDir))
			var attempts atomic.Int32
			proxy := inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				sum := crc32.NewIEEE()
				_, _ = io.Copy(sum, r.Body)
				assert.Equal(t, crc32.ChecksumIEEE(data[:c.size]), sum.Sum32())
				if left, _ := os.ReadDir(dir); runtime.GOOS != "windows" {
					assert.Empty(t, left, "what a crash would leave")
				}
				if attempts.Add(1) == 1 {
					w.Header().Set("Retry-After", "0.01")
					w.WriteHeader(http.StatusTooManyRequests)
				}
			}), "-max-disk-mib", c.disk, "-max-buffered-mib", "41")

			body := io.Reader(bytes.NewReader(data[:c.size]))
			if c.chunked {
				body = io.MultiReader(body)
			}
			got := request(t.Context(), http.MethodPost, proxy.url+"/v1/files", body)
			require.NoError(t, got.err)
			assert.Equal(t, c.attempts, attempts.Load())
			assert.Equal(t, c.attempts == 2, got.status == http.StatusOK)
			assert.Equal(t, c.attempts == 1, strings.Contains(proxy.log.String(), "body_not_kept"))
			await(t, "the room", func() bool { return proxy.bodies.memory.inUse()+proxy.bodies.disk.inUse() == 0 })
		})
	}
}

func TestALargeBodyIsPrivateNamesItsModelAndLeavesWithItsCaller(t *testing.T) {
	room := bodies{disk: space{limit: 1, full: errDiskFull}}
	b := room.open()
	defer b.release()
	require.NoError(t, b.file.append([]byte("x")))
	if info, err := b.file.file.Stat(); assert.NoError(t, err) && runtime.GOOS != "windows" {
		assert.Equal(t, os.FileMode(0o600), info.Mode())
	}

	proxy := inProcess(t, unlimited(), "-requests-per-second", "0.001")
	require.Equal(t, http.StatusOK, post(t.Context(), proxy.url, chatBody).status)
	modelLast := `{"document":"` + strings.Repeat("A", maxInMemory) + `","model":"m"}`
	conn := dial(t, proxy.url, postHead(len(modelLast))+modelLast)
	awaitQueued(t, proxy.url, 1)
	assert.EqualValues(t, len(modelLast), proxy.bodies.disk.inUse())
	require.NoError(t, conn.Close())
	await(t, "the disk", func() bool { return proxy.bodies.disk.inUse() == 0 })
}

func TestABodyOfAnySizeHasADeadline(t *testing.T) {
	t.Parallel()
	reading := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) })
	for _, c := range []struct {
		declared, sent int
		disk           string
	}{{10, 1, "64"}, {33 << 20, 1, "64"}, {33 << 20, peeked + 1, "64"}, {33 << 20, peeked + 1, "0"}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			t.Parallel()
			proxy := inProcess(t, reading, "-caller-timeout", "300ms", "-max-disk-mib", c.disk)
			conn := dial(t, proxy.url, postHead(c.declared))
			_, _ = conn.Write(make([]byte, c.sent)) // On a busy machine the deadline may come first.
			_, err := io.ReadAll(conn)
			assert.NotErrorIs(t, err, os.ErrDeadlineExceeded, "the proxy hangs up first")
		})
	}
}
