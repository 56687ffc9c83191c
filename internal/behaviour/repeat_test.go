package behaviour_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

func TestOnlyWhatCannotHaveActedIsSentAgainAfterA504(t *testing.T) {
	const azure = "https://r.services.ai.azure.com"
	withTool := func(tool string) string { return `{"tools":[{"type":"function"},` + tool + `],"model":"m"}` }
	for i, c := range []struct {
		url, body string
		sent      int
	}{
		{chatURL, withTool(`{"type":"connector","connector_id":"mail"}`), 1},
		{chatURL, withTool(`{"connector_id":"mail"}`), 1},
		{chatURL, withTool(`{"typ\u0065" : "conn\u0065ctor"}`), 1},
		{chatURL, withTool(`{"type":"mcp"}`), 1},
		{host + "/v1/agents/completions", `{"agent_id":"a"}`, 1},
		{host + "/v1/conversations", `{"model":"m","inputs":"hi"}`, 1},
		{host + "/gateway/conversations/embeddings", `{"inputs":"hi"}`, 1},
		{host + "/api/posts/7/moderations", `{"action":"ban"}`, 1},
		{host + "/api/posts/7/moderations", ``, 1},
		{host + "/v1/moderations", `{"action":"ban","post":{"model":"m"}}`, 1},
		{host + "/scans/ocr", `{"document":"d"}`, 1},
		{"https://app.cloudapp.azure.com/posts/7/moderations", `{"action":"ban"}`, 1},

		{chatURL, withTool(`{"type":"web_search"}`), 2},
		{chatURL, withTool(`{"function":{"parameters":{"type":"connector","connector_id":"x"}}}`), 2},
		{chatURL, chatBody("m", `"tools":[{"type":"connector"}]`), 2},
		{host + "/v1/account/gateway/mistral/v1/chat/moderations", `{"model":"m"}`, 2},
		{host + "/v1/projects/p/locations/l/publishers/mistralai/models/m:rawPredict", `{}`, 2},
		{azure + "/openai/deployments/d/chat/completions", `{"messages":[]}`, 2},
		{azure + "/v1/chat/completions", `{"messages":[]}`, 2},
	} {
		simulate(t, fmt.Sprint(i), func(t *testing.T) {
			base := script(step{status: 504}, step{})
			do(mistralrate.NewTransport(base), post(t.Context(), c.url, c.body))
			assert.Len(t, base.sent(), c.sent, "%s %s", c.url, c.body)
		})
	}
}

func TestAnotherServicesPostIsNoModelCall(t *testing.T) {
	transport := mistralrate.NewTransport(script(costing(50)), mistralrate.WithMonthlyBudget(1))
	succeed(t, transport, post(t.Context(), host+"/api/posts/7/moderations", `{"action":"ban","reason":"it went on and on"}`))
	assert.Equal(t, "/other", onlyQuota(t, transport).Model)
	assert.Zero(t, transport.Stats().MonthTokens)
}

func oneShot(req *http.Request) *http.Request {
	req.Body, req.GetBody = struct{ io.ReadCloser }{req.Body}, nil
	return req
}

func TestAOneShotJobIsStillSentAgainAfterA429(t *testing.T) {
	simulate(t, "", func(t *testing.T) {
		base := script(step{status: 429}, step{})
		succeed(t, mistralrate.NewTrace(mistralrate.NewRetry(mistralrate.NewThrottle(base))), oneShot(post(t.Context(), host+"/v1/batch/jobs", "job")))
		assert.Equal(t, []string{"job", "job"}, base.bodies)
	})
}

func TestACompressedCallIsSentAgainOnlyIfItCanRunNoTool(t *testing.T) {
	for url, attempts := range map[string]int{chatURL: 1, host + "/v1/embeddings": 2} {
		simulate(t, url, func(t *testing.T) {
			base, req := script(step{status: 504}, step{}), post(t.Context(), url, "\x1f\x8b")
			req.Header.Set("Content-Encoding", "gzip")
			do(mistralrate.NewTransport(base), req)
			assert.Len(t, base.sent(), attempts)
		})
	}
}

func TestNetHTTPDoesNotResendAOneShotJob(t *testing.T) {
	for name, stack := range map[string]func(http.RoundTripper, ...mistralrate.Option) *mistralrate.Transport{
		"all": mistralrate.NewTransport, "throttle": mistralrate.NewThrottle, "retry": mistralrate.NewRetry, "trace": mistralrate.NewTrace,
		"with a stall timeout": func(base http.RoundTripper, _ ...mistralrate.Option) *mistralrate.Transport {
			return mistralrate.NewTransport(base, stallAfter10s)
		},
	} {
		simulate(t, name, func(t *testing.T) {
			var received atomic.Int32
			base := dialling(func(conn net.Conn) { resetEveryStream(conn, &received) })
			base.Protocols = &http.Protocols{}
			base.Protocols.SetUnencryptedHTTP2(true)
			defer base.CloseIdleConnections()

			got := do(stack(base), oneShot(post(t.Context(), host+"/v1/batch/jobs", strings.Repeat("job", 10))))
			require.ErrorContains(t, got.err, "PROTOCOL_ERROR")
			assert.EqualValues(t, 1, received.Load())
		})
	}
}

// resetEveryStream speaks enough HTTP/2 to answer each whole request with a PROTOCOL_ERROR.
func resetEveryStream(conn net.Conn, received *atomic.Int32) {
	const prefaceSize, data, reset, settings, endStream, protocolError = 24, 0, 3, 4, 1, 1
	_, _ = io.CopyN(io.Discard, conn, prefaceSize)
	frames := make(chan []byte, 8) // a pipe has no buffer
	defer close(frames)
	go func() {
		for frame := range frames {
			_, _ = conn.Write(frame)
		}
	}()
	frames <- []byte{0, 0, 0, settings, 0, 0, 0, 0, 0}
	for head := make([]byte, 9); ; {
		if _, err := io.ReadFull(conn, head); err != nil {
			return
		}
		_, _ = io.CopyN(io.Discard, conn, int64(head[1])<<8|int64(head[2]))
		if head[3] == data && head[4]&endStream != 0 {
			received.Add(1)
			frames <- []byte{0, 0, 4, reset, 0, head[5], head[6], head[7], head[8], 0, 0, 0, protocolError}
		}
	}
}

func TestAOneShotCallWithAConnectorGetsNoGetBodyWhenItMoves(t *testing.T) {
	simulate(t, "", func(t *testing.T) {
		next := script(step{status: 503, headers: "x-envoy-overloaded: true"}, step{})
		base := roundTripFunc(func(req *http.Request) (*http.Response, error) {
			assert.Nil(t, req.GetBody)
			return next.RoundTrip(req)
		})
		succeed(t, mistralrate.NewTransport(base, mistralrate.WithFallbacks("m", "other")),
			oneShot(post(t.Context(), chatURL, `{"model":"m","tools":[{"type":"connector"}]}`)))
		assert.Contains(t, next.bodies[1], "other")
	})
}
