package mistraltest_test

import (
	"encoding/json"
	"errors"
	"net/http/httptest"
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/mistralrate/mistralrate/mistraltest"
)

func callingAnyTool(c mistraltest.Call) mistraltest.Reply {
	tool := gjson.GetBytes(c.Body, "tools.0.function.name").Str
	if tool == "" {
		return mistraltest.DefaultReply(c)
	}
	return mistraltest.Reply{Finish: &mistraltest.Finish{ToolCalls: []mistraltest.ToolCall{{Name: tool, Arguments: `{"city":"Sète"}`}}}}
}

func TestTheOfficialTypeScriptSDKAcceptsEveryRoute(t *testing.T) {
	const npm = "../cmd/mistralrate-proxy/testdata/npm/"
	node, noNode := exec.LookPath("node")
	_, noSDK := os.Stat(npm + "node_modules/@mistralai/mistralai")
	if err := errors.Join(noNode, noSDK); err != nil {
		require.Empty(t, os.Getenv("CI"), "CI must run this test: %v", err)
		t.Skip("needs Node and `make npm`")
	}
	server := httptest.NewServer(mistraltest.NewServer(mistraltest.Config{Strict: true, Reply: callingAnyTool}))
	defer server.Close()

	cmd := exec.CommandContext(t.Context(), node, npm+"routes.mjs", server.URL)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH")}
	cmd.Stderr = t.Output()
	out, err := cmd.Output()
	require.NoError(t, err)
	var got map[string]string
	require.NoError(t, json.Unmarshal(out, &got))

	want := map[string]string{"file": "été.pdf ocr 6", "agent": `The "clerk" m`, "embeddings": "5,0.5,-0.25"}
	for _, call := range []string{
		"chat", "chatStream", "fim", "agentChat", "conversation", "conversationStream", "append", "restart",
		"ocr", "transcription", "transcriptionStream", "speech",
	} {
		want[call] = "Bonjour from the fake API."
	}
	for _, call := range []string{"chatTool", "chatToolStream", "conversationTool", "conversationToolStream"} {
		want[call] = `weather({"city":"Sète"})`
	}
	assert.Equal(t, want, got)
}
