package wire

import (
	"bytes"
	"encoding/json"
	"io"
	"mime/multipart"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func fieldsOf(body string) Fields { return readFields("application/json", strings.NewReader(body)) }

func TestEverySpellingOfABodyReadsTheSame(t *testing.T) {
	want := fieldsOf(`{"model":"m/1","stream":true,"max_tokens":50,"messages":[{"model":"no","content":"é日😀 \"model\":\"x\""}]}`)
	want.ModelAt, want.Prefixes = Span{}, nil
	assert.Equal(t, Fields{Model: "m/1", Stream: true, MaxTokens: 50, Text: 106, input: messagesField}, want)
	for name, body := range map[string]string{
		"key order":   `{"messages":[{"content":"é日😀 \"model\":\"x\"","model":"no"}],"max_tokens":50,"stream":true,"model":"m/1"}`,
		"white space": "\r\n{ \"model\" :\t\"m/1\" ,\r\n \"stream\": true\n, \"max_tokens\": 50 , \"messages\": [ {\"model\": \"no\", \"content\": \"é日😀 \\\"model\\\":\\\"x\\\"\" } ] }\n",
		"escapes":     `{"mod\u0065l":"m\/1","stream":true,"max_tokens":50,"messages":[{"model":"no","content":"\u00e9\u65e5\ud83d\ude00 \u0022model\":\"x\""}]}`,
		"a BOM":       "\uFEFF" + `{"model":"m/1","stream":true,"max_tokens":50,"messages":[{"model":"no","content":"é日😀 \"model\":\"x\""}]}`,
	} {
		got := fieldsOf(body)
		assert.JSONEq(t, `"m/1"`, body[got.ModelAt.Start:got.ModelAt.End], name)
		got.ModelAt, got.Prefixes = Span{}, nil
		assert.Equal(t, want, got, name)
	}
}

func TestOnlyTheOuterObjectNamesTheModel(t *testing.T) {
	for _, body := range []string{
		`{"tools":[{"function":{"parameters":{"model":"no"}}}]}`, `{"model":{"model":"no"}}`, `{"model":["no"]}`, `{"model":null}`, `{"a":"model","b":"no"}`,
	} {
		assert.Empty(t, fieldsOf(body).Model, body)
	}
}

func TestMediaIsCountedAndNotMeasured(t *testing.T) {
	data := "data:image/png;base64," + strings.Repeat("A", 100_000)
	f := fieldsOf(`{"messages":[{"content":[{"type":"image_url","image_url":"` + data + `"},{"image_url":{"url":"` + data + `"}},{"input_audio":"` + data + `"}]}],"model":"m"}`)
	assert.Equal(t, 3, f.Media)
	assert.Less(t, f.Text, int64(200))
	assert.Equal(t, "m", f.Model)
}

func TestAFormMayNameItsModelAfterTheFile(t *testing.T) {
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	file, err := form.CreateFormFile("file", "model")
	require.NoError(t, err)
	_, err = io.WriteString(file, strings.Repeat(`name="model"`+"\r\n\r\nno\r\n", 10_000))
	require.NoError(t, err)
	require.NoError(t, form.WriteField("model", "voxtral"))
	require.NoError(t, form.WriteField("stream", "True"))
	require.NoError(t, form.Close())
	assert.Equal(t, Fields{Model: "voxtral", Stream: true}, readFields(form.FormDataContentType(), &body))
}

func FuzzRequest(f *testing.F) {
	f.Add(`{"model":"m","stream":true,"messages":[{"content":[{"image_url":{"url":"x"}},"\ud83d\\"]}],"max_tokens":1e3}`)
	f.Add(`{"mod\u0065l" : "\u00e9", "agent_id":"a"}`)
	f.Fuzz(func(t *testing.T, body string) {
		got := fieldsOf(body)
		require.Equal(t, got, readFields("", iotest.OneByteReader(strings.NewReader(body))))
		require.True(t, utf8.ValidString(CleanName(got.Model)))
		readFields("multipart/form-data; boundary=b", strings.NewReader(body))

		var object map[string]json.RawMessage
		var model string
		if utf8.ValidString(body) && len(body) < maxName && json.Unmarshal([]byte(body), &object) == nil && json.Unmarshal(object["model"], &model) == nil && model != "" {
			require.Equal(t, model, got.Model)
			require.Equal(t, string(object["model"]), body[got.ModelAt.Start:got.ModelAt.End])
		}
	})
}

func TestALongNameIsCutBetweenCharacters(t *testing.T) {
	for _, character := range []string{"a", "é", "日", "😀"} {
		for offset := range 4 {
			name := strings.Repeat("x", offset) + strings.Repeat(character, 300)
			for _, got := range []string{CleanName(name), CleanName(fieldsOf(`{"model":"` + name + `"}`).Model)} {
				assert.True(t, strings.HasPrefix(name, got) && utf8.ValidString(got), got)
				assert.InDelta(t, maxName-1.5, len(got), 1.5)
			}
		}
	}
	assert.LessOrEqual(t, len(CleanName(strings.Repeat("\n", 300))), maxName)
}

func TestTheOutputTypeComesFromTheResponseFormat(t *testing.T) {
	for body, want := range map[string]string{
		`{"response_format":{"type":"json_object"}}`:                                          "json",
		`{"response_format":{"type":"json_schema","json_schema":{"schema":{"type":"text"}}}}`: "json",
		`{"completion_args":{"response_format":{"type":"json_object"}}}`:                      "json",
		`{"response_format":{"type":"text"}}`:                                                 "text",
		`{"response_format":null,"prediction":{"type":"text"}}`:                               "",
		`{"metadata":{"response_format":{"type":"json_object"}}}`:                             "",
	} {
		assert.Equal(t, want, fieldsOf(body).Output, body)
	}
}
