//nolint:bodyclose // The bodies are in memory.
package wire

import (
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func event(data string) string { return "data: " + data + "\n\n" }

func TestOnlyAUsageThatNoDeltaFollowsEndsAStream(t *testing.T) {
	const (
		delta      = `"choices":[{"delta":{"content":"a"}}]`
		zeros      = `"usage":{"prompt_tokens":0,"completion_tokens":0,"total_tokens":0}`
		promptOnly = `"usage":{"prompt_tokens":10,"total_tokens":10}`
		withOutput = `"usage":{"prompt_tokens":10,"completion_tokens":5,"total_tokens":15}`
	)
	words := strings.Repeat(event(`{`+delta+`}`), 5)
	stop := event(`{"choices":[{"delta":{},"finish_reason":"stop"}]}`)
	counted := Usage{Reported: true, Prompt: 10, Output: 5, Total: 15}
	for name, c := range map[string]struct {
		body  string
		usage Usage
		err   error
	}{
		"zeros first":             {body: event(`{`+delta+`,`+zeros+`}`) + words, err: ErrUnfinished},
		"the prompt first, alone": {body: event(`{`+promptOnly+`}`) + words, err: ErrUnfinished},
		"zeros in every event":    {body: strings.Repeat(event(`{`+zeros+`,`+delta+`}`), 5), err: ErrUnfinished},
		"zeros, then a finish":    {body: event(`{`+zeros+`}`) + words + stop},
		"zeros, then the usage":   {body: event(`{`+zeros+`}`) + words + event(`{`+withOutput+`}`), usage: counted},
		"a running count, cut":    {body: event(`{` + delta + `,` + withOutput + `}`), usage: counted, err: ErrUnfinished},
		"the finish comes last":   {body: words + event(`{`+withOutput+`}`) + stop, usage: counted},
		"a delta after the end":   {body: words + stop + event(`{`+withOutput+`}`) + event(`{`+delta+`}`), usage: counted},
	} {
		got := resultOf(asEvents, c.body, 7)
		assert.Equal(t, c.usage, got.Usage, name)
		assert.Equal(t, c.err, got.Err, name)
	}
}

func TestAStreamMustFinishWhateverItsLabelOrRoute(t *testing.T) {
	const (
		word = `{"choices":[{"delta":{"content":"a"}}]}`
		stop = `{"choices":[{"delta":{},"finish_reason":"stop"}]}`
	)
	for name, c := range map[string]struct{ path, contentType, start, end string }{
		"as text":       {chat.Name, "text/plain", event(word), event(stop)},
		"untyped":       {chat.Name, "", event(word), event(endOfStream)},
		"lines of JSON": {chat.Name, "application/x-ndjson", word + "\n", stop + "\n"},
		"transcription": {"/v1/audio/transcriptions", asEvents, event(`{"type":"transcription.text.delta"}`), event(`{"type":"transcription.done"}`)},
		"speech":        {"/v1/audio/speech", asEvents, event(`{"type":"speech.audio.delta"}`), event(`{"type":"speech.audio.done"}`)},
	} {
		call := &Request{Route: targetOf(http.MethodPost, &url.URL{Path: c.path}).Route, Fields: Fields{Stream: true}}
		for body, want := range map[string]error{c.start: ErrUnfinished, c.start + c.end: nil} {
			resp := response(c.contentType, strings.NewReader(body))
			var got Result
			Watch(t.Context(), call, resp).OnEnd(func(result Result) { got = result })
			_, err := io.ReadAll(resp.Body)
			require.NoError(t, err, name)
			assert.Equal(t, want, got.Err, name)
		}
	}
}

func TestAFailedChoiceIsFoundAmongManyLongOnes(t *testing.T) {
	long := `{"index":100,"message":{"content":"` + strings.Repeat("a", 2000) + `"},"finish_reason":"stop"},`
	const failed = `{"finish_reason":"error"}`
	for _, choices := range []string{failed + "," + strings.Repeat(long, 255) + "{}", strings.Repeat(long, 255) + failed} {
		got := resultOf(asJSON, `{"choices":[`+choices+`],"usage":{"total_tokens":9,"prompt_tokens_details":{"cached_tokens":2}}}`, 1400)
		assert.Equal(t, ErrInAnswer, got.Err)
		assert.Equal(t, Usage{Reported: true, Total: 9, Cached: 2}, got.Usage)
	}
}
