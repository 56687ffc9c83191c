package mistraltest_test

import (
	"io"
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

// post sends JSON, or a body from form, with a key.
func post(t *testing.T, server *mistraltest.Server, path, body string) answer {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://127.0.0.1"+path, strings.NewReader(body))
	require.NoError(t, err)
	req.Header.Set("Authorization", "Bearer key")
	if strings.HasPrefix(body, "--") {
		req.Header.Set("Content-Type", "multipart/form-data; boundary=b")
	}
	got, err := exchange(server, req)
	require.NoError(t, err)
	return got
}

func form(namesAndValues ...string) string {
	var body strings.Builder
	for i := 0; i < len(namesAndValues); i += 2 {
		_, _ = io.WriteString(&body, "--b\r\nContent-Disposition: form-data; name="+namesAndValues[i]+"\r\n\r\n"+namesAndValues[i+1]+"\r\n")
	}
	return body.String() + "--b--\r\n"
}

func (a answer) get(path string) string { return gjson.Get(a.body, path).String() }

func TestEachRouteIsChargedInItsOwnResource(t *testing.T) {
	for _, c := range []struct{ path, body, resource, left, member, value string }{
		{"/v1/fim/completions", `{"model":"m","prompt":"1234","suffix":"1234"}`, "tokens", "84", "usage.prompt_tokens", "8"},
		{"/v1/chat/completions", `{"model":"m","n":3,"max_tokens":5,"messages":[{"content":"1234"}]}`, "tokens", "81", "choices.#", "3"},
		{"/v1/ocr", `{"model":"m","document":{"document_url":"u"}}`, "ocr-pages", "99", "usage_info.pages_processed", "1"},
		{"/v1/audio/transcriptions", form("file", "RIFF", "model", "m"), "audio-seconds", "99", "usage.prompt_audio_seconds", "1"},
		{"/v1/audio/speech", `{"model":"m","input":"héllo"}`, "input-characters", "95", "audio_data", "Qm9uam91ciBmcm9tIHRoZSBmYWtlIEFQSS4="},
	} {
		server := mistraltest.NewServer(mistraltest.Config{Strict: true, Limits: []mistraltest.Limit{
			{Resource: mistraltest.Tokens, Max: 100, Law: mistraltest.Rolling},
			{Resource: mistraltest.Pages, Max: 100, Law: mistraltest.Rolling},
			{Resource: mistraltest.AudioSeconds, Max: 100, Law: mistraltest.Rolling},
			{Resource: mistraltest.Characters, Max: 100, Law: mistraltest.Rolling},
		}})
		got := post(t, server, c.path, c.body)
		assert.True(t, gjson.Valid(got.body), got.body)
		assert.Equal(t, c.value, got.get(c.member), c.path)
		assert.Equal(t, c.left, got.limits["remaining-"+c.resource+"-minute"], c.path)
		assert.Len(t, got.limits, 3, "one pair and one cost")
	}
}

func TestADocumentIsRefusedUnlessAllOfItFits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := mistraltest.NewServer(mistraltest.Config{
			Limits: []mistraltest.Limit{{Resource: mistraltest.Pages, Max: 10}},
			Reply:  func(c mistraltest.Call) mistraltest.Reply { return mistraltest.Reply{Pages: int64(len(c.Texts[0]))} },
		})
		read := func(pages int) answer {
			return post(t, server, "/v1/ocr", `{"model":"m","document":{"document_url":"`+strings.Repeat("p", pages)+`"}}`)
		}
		assert.Equal(t, "6", read(6).limits["ocr-pages-query-cost"])
		refused := read(5)
		assert.Equal(t, http.StatusTooManyRequests, refused.status)
		assert.Equal(t, map[string]string{"limit-ocr-pages-minute": "10", "remaining-ocr-pages-minute": "4"}, refused.limits)
		assert.Equal(t, "4", read(4).get("pages.#"))
		time.Sleep(time.Minute)
		assert.Equal(t, http.StatusOK, read(10).status)
	})
}

func TestWhatIsStoredJoinsThePrompt(t *testing.T) {
	var last mistraltest.Call
	server := mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
		last = c
		return mistraltest.Reply{Text: "yes"}
	}})
	file := post(t, server, "/v1/files", form("purpose", "ocr", "file", "a file")).get("id")
	agent := post(t, server, "/v1/agents", `{"model":"m","instructions":"be brief"}`).get("id")

	got := post(t, server, "/v1/agents/completions", `{"agent_id":"`+agent+`","messages":[{"content":[{"type":"file","file_id":"`+file+`"}]}]}`)
	assert.Equal(t, "m", got.get("model"))
	assert.Equal(t, []string{"be brief", "a file"}, last.Texts)

	id := post(t, server, "/v1/conversations", `{"agent_id":"`+agent+`","inputs":"one"}`).get("conversation_id")
	got = post(t, server, "/v1/conversations/"+id, `{"stream":true,"inputs":[{"role":"user","content":"two"}]}`)
	assert.Regexp(t, `(?s)^event: conversation.response.started\ndata: .*"`+id+`".*"model":"m".*event: conversation.response.done\ndata: .*"usage".*}\n\n$`, got.body)

	got = post(t, server, "/v1/conversations/"+id+"/restart", `{"inputs":"three"}`)
	assert.NotContains(t, []string{id, ""}, got.get("conversation_id"))
	assert.Equal(t, "m", last.Model)
	assert.Equal(t, []string{"be brief", "one", "yes", "two", "yes", "three"}, last.Texts)

	assert.Equal(t, http.StatusNotFound, post(t, server, "/v1/conversations/none", `{"inputs":"hi"}`).status)
}

func TestStrictRefusesWhatIsOtherwiseServed(t *testing.T) {
	for strict, want := range map[bool][]int{false: {200, 200, 200, 200, 200}, true: {200, 404, 404, 404, 401}} {
		server := mistraltest.NewServer(mistraltest.Config{Strict: strict})
		keyless, err := send(t, server, chat)
		require.NoError(t, err)
		assert.Equal(t, want, []int{
			post(t, server, "/v1/chat/completions", chat).status,
			post(t, server, "/v1/v1/chat/completions", chat).status,
			post(t, server, "/chat/completions", chat).status,
			post(t, server, "/v1/chat/completions", `{"model":"m","messages":[{"content":[{"file_id":"none"}]}]}`).status,
			keyless.status,
		})
	}
}
