package behaviour_test

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

func flush(w http.ResponseWriter, status int, text string) {
	w.WriteHeader(status)
	_, _ = io.WriteString(w, text)
	_ = http.NewResponseController(w).Flush()
}

// One slot and one connection: a leak of either blocks the next call. TestMain looks for goroutines.
func TestOverRealConnections(t *testing.T) {
	for name, c := range map[string]struct {
		first  http.HandlerFunc // later requests get "ok"
		want   string
		broken bool
	}{
		"reset before the headers": {func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, "ok", false},
		"reset during the body":    {func(w http.ResponseWriter, _ *http.Request) { flush(w, 200, "par"); panic(http.ErrAbortHandler) }, "par", true},
		"reset during an error":    {func(w http.ResponseWriter, _ *http.Request) { flush(w, 503, "par"); panic(http.ErrAbortHandler) }, "ok", false},
		"stalled error body":       {func(w http.ResponseWriter, r *http.Request) { flush(w, 429, "{"); <-r.Context().Done() }, "ok", false},
		"Connection: close":        {func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Connection", "close"); flush(w, 503, "") }, "ok", false},
		"slow stream": {func(w http.ResponseWriter, _ *http.Request) {
			flush(w, 200, "slow")
			time.Sleep(20 * time.Millisecond)
			_, _ = io.WriteString(w, "ly")
		}, "slowly", false},
	} {
		for major, protocol := range map[int]string{1: "HTTP/1.1", 2: "HTTP/2"} {
			t.Run(name+" over "+protocol, func(t *testing.T) {
				t.Parallel()
				var requests, open atomic.Int32
				server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					body, _ := io.ReadAll(r.Body)
					assert.Equal(t, chatBody("m", "hi"), string(body))
					assert.Equal(t, major, r.ProtoMajor)
					if requests.Add(1) == 1 {
						c.first(w, r)
						return
					}
					_, _ = io.WriteString(w, "ok")
				}))
				server.EnableHTTP2 = major == 2
				server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
					open.Add(map[http.ConnState]int32{http.StateNew: 1, http.StateClosed: -1}[state])
				}
				server.StartTLS()
				defer server.Close()
				base := server.Client().Transport.(*http.Transport)
				base.MaxConnsPerHost = 1
				transport := limited(base, mistralrate.Limits{MaxConcurrent: 1}, mistralrate.WithBackoff(time.Millisecond, time.Second))
				ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
				defer cancel()
				call := func() outcome {
					return do(transport, post(ctx, server.URL+"/v1/chat/completions", chatBody("m", "hi")))
				}

				got := call()
				assert.Equal(t, c.want, got.body)
				assert.Equal(t, c.broken, got.err != nil, "error: %v", got.err)
				require.Equal(t, "ok", call().body)
				assert.Zero(t, onlyQuota(t, transport).InFlight)
				assert.Eventually(t, func() bool { transport.CloseIdleConnections(); return open.Load() == 0 }, 10*time.Second, time.Millisecond)
			})
		}
	}
}
