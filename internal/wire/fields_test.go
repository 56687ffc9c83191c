package wire

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const vertex = "/v1/projects/p/locations/l/publishers/mistralai/models/m:rawPredict"

func inspect(t *testing.T, url string, body io.Reader) *Request {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url, body)
	require.NoError(t, err)
	_, call, err := Inspect(req)
	require.NoError(t, err)
	return call
}

func TestChoicesAndSeed(t *testing.T) {
	for body, want := range map[string]Fields{
		`{"n":8,"random_seed":7}`:              {Choices: 8, Seed: 7, Seeded: true},
		`{"n":2.0,"seed":0}`:                   {Choices: 2, Seeded: true},
		`{"n":null,"random_seed":null}`:        {},
		`{"n":-1,"metadata":{"n":3,"seed":1}}`: {},
		`{"n":1e30}`:                           {},
	} {
		got := fieldsOf(body)
		got.Text = 0
		assert.Equal(t, want, got, body)
	}
}

func TestHiddenTokens(t *testing.T) {
	chunk := func(chunk string) string { return `{"model":"m","messages":[{"content":[` + chunk + `]}]}` }
	tool := func(tool string) string { return `{"model":"m","tools":[` + tool + `],"messages":[]}` }
	for _, c := range []struct {
		path, body string
		hidden     bool
	}{
		{"chat/completions", chunk(`{"type":"file","file_id":"f"}`), true},
		{"chat/completions", chunk(`{"type":"file","file":{"file_data":"AAAA"}}`), true},
		{"chat/completions", chunk(`{"type":"document_url","document_url":"u"}`), true},
		{"chat/completions", tool(`{"type":"web_search"}`), true},
		{"chat/completions", tool(`{"connector_id":"mail"}`), true},
		{"agents/completions", `{"agent_id":"a","messages":[]}`, true},
		{"conversations", `{"agent_id":"a","inputs":"hi"}`, true},
		{"conversations/c", `{"inputs":"hi"}`, true},
		{"conversations/c/restart", `{"inputs":"hi"}`, true},

		{"conversations", `{"model":"m","inputs":"hi"}`, false},
		{"chat/completions", chunk(`{"type":"image_url","image_url":"u"}`), false},
		{"chat/completions", chunk(`{"type":"text","text":"{\"file_id\":\"f\"}","file_id":null}`), false},
		{"chat/completions", tool(`{"type":"function","function":{"parameters":{"type":"object","properties":{"file_id":{"type":"string"},"document_url":{}}}}}`), false},
	} {
		assert.Equal(t, c.hidden, inspect(t, "/v1/"+c.path, strings.NewReader(c.body)).Hidden, "%s %s", c.path, c.body)
	}
	long := chunk(`"` + strings.Repeat("x", MaxBuffered) + `"`)
	assert.False(t, inspect(t, "/v1/chat/completions", strings.NewReader(long)).Hidden)
	assert.True(t, inspect(t, "/v1/chat/completions", io.MultiReader(strings.NewReader(long))).Hidden, "read only in part")
}

func TestACompressedRequestMayHoldAnything(t *testing.T) {
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, vertex, strings.NewReader("\x1f\x8b"))
	require.NoError(t, err)
	req.Header.Set("Content-Encoding", "gzip")
	_, call, err := Inspect(req)
	require.NoError(t, err)
	assert.True(t, call.Tokens && call.Hidden && !call.Repeatable, "%+v", call.Route)
}

func TestOnlyAModelThatTheBodyChoosesHasAPlace(t *testing.T) {
	for url, want := range map[string]Span{"/v1/fim/completions": {9, 12}, vertex: {}, "/openai/deployments/d/chat/completions": {}} {
		call := inspect(t, url, strings.NewReader(`{"model":"m"}`))
		assert.True(t, call.Completion, url)
		assert.Equal(t, want, call.ModelAt, url)
	}
}

func TestPrefixesShowThatARequestExtendsAnother(t *testing.T) {
	prefixes := func(opening string, turns int, rest string) []uint64 {
		messages := fmt.Sprintf(`{"role":"system","content":%q}`, strings.Repeat("é\n", 300)+opening)
		for i := range turns {
			messages += fmt.Sprintf(`, {"role":"user","content":[{"text":"%d"},{"text":"}"}]}`, i)
		}
		return fieldsOf(`{` + rest + `"messages":[` + messages + `],"tools":[{"type":"function"}]}`).Prefixes
	}
	earlier := prefixes("a", 2, "")
	require.Len(t, earlier, 3)
	assert.Equal(t, earlier, prefixes("a", 4, `"temperature":1,`)[:3])
	assert.NotContains(t, prefixes("b", 4, ""), earlier[2])

	long := prefixes("a", 2+maxPrefixes-1, "")
	require.Len(t, long, maxPrefixes)
	assert.Equal(t, earlier[2], long[0])
}

func TestAConversationsArgumentsAreRead(t *testing.T) {
	f := readFields("", strings.NewReader(`{"model":"m","completion_args":{"max_tokens":9,"random_seed":7,"model":"x"},"metadata":{"max_tokens":1}}`))
	assert.Equal(t, "m", f.Model)
	assert.Equal(t, [2]int64{9, 7}, [2]int64{f.MaxTokens, f.Seed})
}
