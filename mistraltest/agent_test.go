package mistraltest_test

import (
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// weatherCalls has text that JSON must escape, and a call that is left to the defaults.
var weatherCalls = []mistraltest.ToolCall{{ID: "abc123XYZ", Name: "weather", Arguments: `{"city":"Sète \"sud\""}`}, {Name: "clock"}}

func finishing(finish *mistraltest.Finish) *mistraltest.Server {
	return mistraltest.NewServer(mistraltest.Config{Reply: func(mistraltest.Call) mistraltest.Reply {
		return mistraltest.Reply{Finish: finish}
	}})
}

// payloads returns the JSON of each event of a stream, or the body itself if it is not one.
func payloads(t *testing.T, body string) (all []gjson.Result) {
	t.Helper()
	for line := range strings.Lines(body) {
		data := strings.TrimPrefix(line, "data: ")
		if strings.HasPrefix(data, "{") {
			require.True(t, gjson.Valid(data), data)
			all = append(all, gjson.Parse(data))
		}
	}
	return all
}

func TestFinishReasons(t *testing.T) {
	for _, c := range []struct {
		finish *mistraltest.Finish
		want   string
	}{
		{nil, "stop"},
		{&mistraltest.Finish{}, "stop"},
		{&mistraltest.Finish{Reason: "length"}, "length"},
		{&mistraltest.Finish{ToolCalls: weatherCalls}, "tool_calls"},
		{&mistraltest.Finish{ToolCalls: weatherCalls, Reason: "error"}, "error"},
	} {
		for _, body := range []string{chat, stream} {
			got, err := send(t, finishing(c.finish), body)
			require.NoError(t, err)
			all := payloads(t, got.body)
			assert.Equal(t, c.want, all[len(all)-1].Get("choices.0.finish_reason").Str)
		}
	}
}

func TestToolCallsInACompletion(t *testing.T) {
	for body, member := range map[string]string{chat: "message", stream: "delta"} {
		got, err := send(t, finishing(&mistraltest.Finish{ToolCalls: weatherCalls}), body)
		require.NoError(t, err)
		all := payloads(t, got.body)
		assert.JSONEq(t, `[
			{"index":0, "id":"abc123XYZ", "type":"function", "function":{"name":"weather", "arguments":"{\"city\":\"Sète \\\"sud\\\"\"}"}},
			{"index":1, "id":"000001t01", "type":"function", "function":{"name":"clock", "arguments":"{}"}}
		]`, all[len(all)-1].Get("choices.0."+member+".tool_calls").Raw)
	}
	assert.Empty(t, weatherCalls[1].ID, "the test's own calls are not changed")
}

func TestToolCallsInAConversation(t *testing.T) {
	var heard []string
	server := mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
		heard = c.Texts
		return mistraltest.Reply{Finish: &mistraltest.Finish{ToolCalls: weatherCalls[:1]}}
	}})
	converse := func(path, body string) []gjson.Result {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://127.0.0.1/v1/conversations"+path, strings.NewReader(body))
		require.NoError(t, err)
		got, err := exchange(server, req)
		require.NoError(t, err)
		return payloads(t, got.body)
	}

	started := converse("", `{"model":"m","inputs":"Rain?"}`)[0]
	assert.JSONEq(t, `["function.call"]`, started.Get("outputs.#.type").Raw)
	assert.Equal(t, weatherCalls[0].Arguments, started.Get("outputs.0.arguments").Str)

	events := converse("/"+started.Get("conversation_id").Str,
		`{"stream":true,"inputs":[{"type":"function.result","tool_call_id":"abc123XYZ","result":"Dry."}]}`)
	assert.Contains(t, heard, "Dry.")
	require.Len(t, events, 3)
	assert.Equal(t, "function.call.delta", events[1].Get("type").Str)
	assert.Equal(t, "abc123XYZ", events[1].Get("tool_call_id").Str)
}

func TestASuppliedAnswerSeesTheBodyAndKeepsLimitsAndTiming(t *testing.T) {
	for _, body := range []string{chat, stream} {
		synctest.Test(t, func(t *testing.T) {
			server := mistraltest.NewServer(mistraltest.Config{
				Limits: mistraltest.PerMinute(1, 100),
				Reply: func(c mistraltest.Call) mistraltest.Reply {
					assert.Equal(t, body, string(c.Body))
					return mistraltest.Reply{CompletionTokens: 30, Duration: 5 * time.Second, Finish: &mistraltest.Finish{ToolCalls: weatherCalls}}
				},
			})
			start := time.Now()
			for range 2 {
				_, err := send(t, server, body)
				require.NoError(t, err)
			}
			assert.Equal(t, 5*time.Second, time.Since(start))
			assert.Equal(t, mistraltest.Counts{Attempts: 2, Served: 1, Limited: 1, Tokens: 30}, server.Counts())
		})
	}
}
