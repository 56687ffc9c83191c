package main

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net/http"
	"runtime/debug"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// with4MiB starts a proxy whose memory for calls is 4 MiB.
func with4MiB[T any](start func() T) T {
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(idleCost + 8<<20))
	return start()
}

func TestCallsAndBodiesShareOneBound(t *testing.T) {
	proxy := with4MiB(func() local { return inProcess(t, unlimited(), "-requests-per-second", "0.001") })
	require.Equal(t, http.StatusOK, post(t.Context(), proxy.url, chatBody).status)
	assert.Equal(t, http.StatusRequestEntityTooLarge, post(t.Context(), proxy.url, chatOf(4<<20)).status)

	large := chatOf(3 << 20)
	leaving := dial(t, proxy.url, postHead(len(large))+large)
	awaitQueued(t, proxy.url, 1)
	for range 15 { // with the first, they leave less than one callCost
		dial(t, proxy.url, postHead(len(chatBody))+chatBody)
	}
	awaitQueued(t, proxy.url, 15)
	await(t, "the last one's refusal", func() bool { return proxy.errors.totals()["memory_full"] == 1 })

	otherModel := strings.Replace(chatBody, `"m"`, `"n"`, 1)
	got := post(t.Context(), proxy.url, otherModel)
	assert.Equal(t, http.StatusTooManyRequests, got.status)
	assert.Equal(t, "1", got.header.Get("Retry-After"))
	assert.Contains(t, got.body, "GOMEMLIMIT")

	require.NoError(t, leaving.Close())
	await(t, "the room", func() bool { return statsOf(t, proxy.url).Proxy.MemoryUsed < 1<<20 })
	assert.Equal(t, http.StatusOK, post(t.Context(), proxy.url, otherModel).status)
}

func TestIdleConnectionsAreBoundedAndKeepNobodyOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		call := with4MiB(func() func(string) *bufio.Reader { return simulate(t, unlimited()) })
		began := time.Now()
		kept := 0
		for range 500 {
			resp, err := http.ReadResponse(call(postHead(len(chatBody))+chatBody), nil)
			require.NoError(t, err)
			_, _ = io.Copy(io.Discard, resp.Body)
			require.NoError(t, resp.Body.Close())
			require.Equal(t, http.StatusOK, resp.StatusCode)
			if !resp.Close {
				kept++
			}
			synctest.Wait()
		}
		assert.Equal(t, 4<<20/callCost, kept)
		assert.Zero(t, time.Since(began))
	})
}

func TestConnectionsBeyondTheBoundWaitToBeAccepted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		call := with4MiB(func() func(string) *bufio.Reader { return simulate(t, unlimited()) })
		for range 2*4<<20/callCost + spareConnections {
			call("GET /healthz HTTP/1.1\r\n")
		}
		began := time.Now()
		status, _ := statusOf(t, call)
		assert.Equal(t, http.StatusOK, status)
		assert.Equal(t, 10*time.Second, time.Since(began), "until the others' time for headers is up")
	})
}

func TestAFloodOfSmallCallsLeavesRoomForOthers(t *testing.T) {
	proxy := with4MiB(func() local { return inProcess(t, unlimited(), "-requests-per-second", "0.001") })
	require.Equal(t, http.StatusOK, post(t.Context(), proxy.url, chatBody).status)
	for i := range 48 {
		dial(t, proxy.url, postHead(len(chatBody))+chatBody)
		awaitQueued(t, proxy.url, i+1)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	assert.Contains(t, post(ctx, proxy.url, chatBody).body, `"code":"queue_full"`)
	assert.Equal(t, http.StatusOK, post(t.Context(), proxy.url, strings.Replace(chatBody, `"m"`, `"n"`, 1)).status)
}

func TestAnswersBeyondTheirBoundAreNotHeld(t *testing.T) {
	start := `{"data":"` + strings.Repeat("x", 600_000)
	finish := make(chan struct{})
	proxy := with4MiB(func() local {
		return inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "application/json")
			_, _ = io.WriteString(w, start)
			_ = http.NewResponseController(w).Flush()
			<-finish
			_, _ = io.WriteString(w, `"}`)
		}))
	})
	held := make(chan answer)
	go func() { held <- post(t.Context(), proxy.url, chatBody) }()
	await(t, "the first to be read ahead", func() bool { return proxy.answers.inUse() == 1<<20 })

	second := dial(t, proxy.url, postHead(len(chatBody))+chatBody)
	require.NoError(t, second.SetReadDeadline(time.Now().Add(10*time.Second)))
	resp, err := http.ReadResponse(bufio.NewReader(second), nil)
	close(finish)
	require.NoError(t, err, "its headers come before its end")
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, errors.Join(err, resp.Body.Close()))
	assert.Len(t, body, len(start)+2)
	assert.Len(t, (<-held).body, len(start)+2)
	await(t, "the memory", func() bool { return proxy.answers.inUse() == 0 })
}

func TestACallerCanFinishWritingARefusedBody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		large := chatOf(1 << 20)
		head := strings.Replace(postHead(len(large)), "\r\n", "\r\nMistralrate-Priority: unknown\r\n", 1)
		assert.Equal(t, http.StatusBadRequest, readAnswer(t, simulate(t, unlimited())(head+large)).status)
	})
}
