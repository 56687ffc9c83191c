//nolint:bodyclose // The bodies are in memory.
package wire

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/recorded"
)

const (
	asJSON   = "application/json"
	asEvents = "text/event-stream"
)

// inPieces yields at most size bytes with each read.
type inPieces struct {
	io.Reader
	size int
}

func (r inPieces) Read(p []byte) (int, error) { return r.Reader.Read(p[:min(len(p), r.size)]) }

func response(contentType string, body io.Reader) *http.Response {
	header := http.Header{"Content-Type": {contentType}}
	return &http.Response{StatusCode: http.StatusOK, Header: header, Body: io.NopCloser(body), ContentLength: -1}
}

// A reading is all that a caller and the layers learn of a response.
type reading struct {
	Result
	status int // of a failure
	body   string
	err    error
}

func readAll(route Route, resp *http.Response) reading {
	var got reading
	body := Watch(context.Background(), &Request{Route: route}, resp)
	body.OnEnd(func(result Result) { got.Result = result })
	if body.Failure() != nil {
		got.status = body.Failure().Status
	}
	text, err := io.ReadAll(resp.Body)
	got.body = string(text)
	got.err = err
	got.FirstContent = time.Time{}
	return got
}

func resultOf(contentType, body string, readSize int) Result {
	return readAll(chat, response(contentType, inPieces{strings.NewReader(body), readSize})).Result
}

const events = `data: {"id":"a1","model":"m","usage":null,"choices":[{"delta":{"content":"\"usage\":{\"total_tokens\":9}"},"finish_reason":null}]}

data: {"id":"a1", "usage" : {"prompt_tokens":20,"note":"}","total_tokens":25,"completion_tokens":5,"prompt_tokens_details":{"cached_tokens":8}},"text":"%s","choices":[{"finish_reason":"stop"}]}

data: [DONE]
`

func TestAStreamReadsTheSameHoweverItIsCut(t *testing.T) {
	want := Result{
		Usage:         Usage{Reported: true, Prompt: 20, Output: 5, Total: 25, Cached: 8},
		Names:         Names{ID: "a1", Model: "m"},
		Streamed:      6,
		FinishReasons: []string{"stop"},
	}
	for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
		for _, length := range []int{0, 100_000} {
			body := strings.ReplaceAll(fmt.Sprintf(events, strings.Repeat("x", length)), "\n", lineEnd)
			for _, readSize := range []int{1, 2, 3, 7, 64, 1 << 20} {
				assert.Equal(t, want, resultOf(asEvents, "\uFEFF"+body, readSize), "%q, %d, %d", lineEnd, length, readSize)
			}
		}
	}
}

func TestAStreamsTokensAreCountedAsTheyCome(t *testing.T) {
	const forty = `"forty bytes of text, sent as one piece.."`
	for content, want := range map[string]int64{
		`""`: 1, `null`: 1, `"a"`: 1, `" wonderful"`: 1, forty: 10, `"` + strings.Repeat("long", 600) + `"`: 600,
		`{"type":"text","text":"a"}`: 1, `[{"type":"thinking","thinking":[{"type":"text","text":"]}"}]}]`: 1, `[]`: 1,
		`[{"type":"thinking","thinking":[{"type":"text","text":` + forty + `}]}]`: 10,
	} {
		body := strings.Repeat(`data: {"choices":[{"delta":{"content":`+content+`}}],"p":"abcdef"}`+"\n\n", 100)
		for _, readSize := range []int{1, 7, 1 << 20} {
			assert.Equal(t, 100*want, resultOf(asEvents, body, readSize).Streamed, "%s, %d", content, readSize)
		}
	}
}

func TestHowAnAnswerEnds(t *testing.T) {
	const (
		word  = `data: {"choices":[{"delta":{"content":"a"}}]}` + "\n\n"
		stop  = `data: {"choices":[{"finish_reason":"stop"}]}` + "\n\n"
		usage = `data: {"usage":{"total_tokens":3}}` + "\n\n"
		done  = "data: [DONE]\n\n"
	)
	large := `{"text":"` + strings.Repeat("a", 2*maxReadAhead)
	for name, c := range map[string]struct {
		contentType, body string
		end               error // of the connection
		read, result      error
	}{
		"a finish":                   {asEvents, word + stop, io.EOF, nil, nil},
		"a usage":                    {asEvents, word + usage, io.EOF, nil, nil},
		"[DONE]":                     {asEvents, word + done, io.EOF, nil, nil},
		"none of them":               {asEvents, word + word, io.EOF, nil, ErrUnfinished},
		"half an event":              {asEvents, word + usage[:20], io.EOF, nil, ErrUnfinished},
		"Mistral's error":            {asEvents, word + `data: {"object":"error"}` + "\n\n" + done, io.EOF, nil, ErrInAnswer},
		"a gateway's error":          {asEvents, word + `data: {"error":{"code":503}}`, io.EOF, nil, ErrInAnswer},
		"an event named error":       {asEvents, word + "event: error\ndata: {\"message\":\"no\"}\n\n" + done, io.EOF, nil, ErrInAnswer},
		"a tool's error":             {asEvents, word + `data: {"output":{"error":"no","object":"error"}}` + "\n\n" + done, io.EOF, nil, nil},
		"a break in a stream":        {asEvents, word + stop, io.ErrClosedPipe, io.ErrClosedPipe, io.ErrClosedPipe},
		"a break after [DONE]":       {asEvents, word + done, io.ErrClosedPipe, nil, nil},
		"a break after the JSON":     {asJSON, `{"choices":[]}`, io.ErrClosedPipe, nil, nil},
		"a break after large JSON":   {asJSON, large + `"}`, io.ErrClosedPipe, nil, nil},
		"a break in large JSON":      {asJSON, large, io.ErrClosedPipe, io.ErrClosedPipe, io.ErrClosedPipe},
		"large JSON that is cut":     {asJSON, large, io.EOF, nil, ErrUnfinished},
		"a break in text":            {"text/plain", "[music] and", io.ErrClosedPipe, io.ErrClosedPipe, io.ErrClosedPipe},
		"text with an open bracket":  {"text/plain", "[inaudible", io.EOF, nil, nil},
		"one failed choice of two":   {asJSON, `{"choices":[{"finish_reason":"stop"},{"finish_reason":"error"}]}`, io.EOF, nil, ErrInAnswer},
		"an error after the model's": {asJSON, `{"error":{"code":502},"usage":{"total_tokens":9,"completion_tokens":8}}`, io.EOF, nil, ErrInAnswer},
	} {
		got := readAll(chat, response(c.contentType, io.MultiReader(strings.NewReader(c.body), iotest.ErrReader(c.end))))
		assert.True(t, got.body == c.body, name) //nolint:testifylint // A diff would be megabytes.
		assert.Zero(t, got.status, name)
		assert.Equal(t, c.read, got.err, name)
		assert.ErrorIs(t, got.Err, c.result, name) //nolint:testifylint // The other cases should still run.
		assert.Equal(t, c.result != nil, got.Ending == Failed, name)
	}
}

func TestAStreamOfSeveralChoicesFinishesWithTheLast(t *testing.T) {
	const stop = `data: {"choices":[{"finish_reason":"stop"}]}` + "\n\n"
	for stops, want := range map[int]Ending{1: Left, 2: Finished} {
		resp := response(asEvents, strings.NewReader(strings.Repeat(stop, stops)))
		body := Watch(t.Context(), &Request{Route: chat, Fields: Fields{Choices: 2}}, resp)
		require.NoError(t, body.Close())
		got := Ending(-1)
		body.OnEnd(func(result Result) { got = result.Ending })
		assert.Equal(t, want, got)
	}
}

func TestAFileThatHoldsOtherCallsAnswersIsNotRead(t *testing.T) {
	const line = `{"error":{"code":500},"usage":{"total_tokens":9}}` + "\n"
	got := readAll(modelless(http.MethodGet, "/v1/files/1/content"), response(asJSON, strings.NewReader(line+line)))
	assert.Equal(t, reading{body: line + line}, got)
}

func TestTheUsageOfALargeAnswerIsFoundWhereverItIs(t *testing.T) {
	const usage = `"usage":{"total_tokens":7},"model":"m"`
	vectors := strings.Repeat(`{"embedding":[`+strings.Repeat("0.25,", 1023)+`1]},`, 300) + "{}"
	logprobs := `[` + strings.Repeat(`{"token":"\\\"","logprob":-1},`, 5000) + `{}]`
	body := `{"data":[` + vectors + `],` + usage + `,"choices":[{"logprobs":` + logprobs + `,"finish_reason":"stop"}]}`
	want := Result{Usage: Usage{Reported: true, Total: 7}, Names: Names{Model: "m"}, FinishReasons: []string{"stop"}}
	assert.Equal(t, want, resultOf(asJSON, body, 1400))

	resp := response(asJSON, strings.NewReader(`{`+usage+`,"data":[`+vectors+`]}`))
	var got Result
	Watch(t.Context(), &Request{Route: chat}, resp).OnEnd(func(result Result) { got = result })
	require.NoError(t, resp.Body.Close())
	assert.Equal(t, Left, got.Ending)
	assert.EqualValues(t, 7, got.Total, "it was in what had been read ahead")
}

func frame(first byte, payload string) string {
	header := []byte{first, byte(len(payload))}
	if len(payload) > 0xffff {
		header = binary.BigEndian.AppendUint64([]byte{first, 127}, uint64(len(payload)))
	} else if len(payload) > 125 {
		header = binary.BigEndian.AppendUint16([]byte{first, 126}, uint16(len(payload)))
	}
	return string(header) + payload
}

func TestASocketsUsageIsFoundInItsFrames(t *testing.T) {
	const text, firstOfText, lastPart, binaryData, ping = 0x81, 0x01, 0x80, 0x82, 0x89
	var body bytes.Buffer
	for _, length := range []int{'"', '[', '{', 300, 70_000} { // A length may look like JSON.
		body.WriteString(frame(text, `{"text":"`+strings.Repeat("a", length-len(`{"text":""}`))+`"}`))
	}
	body.WriteString(frame(firstOfText, `{"type":"transcription.done","usage":{"total_`))
	body.WriteString(frame(ping, `"}`))
	body.WriteString(frame(lastPart, `tokens":40,"prompt_audio_seconds":12}}`))
	body.WriteString(frame(binaryData, `{"object":"error"}`))
	for _, readSize := range []int{1, 5, 1 << 20} {
		resp := response("", inPieces{bytes.NewReader(body.Bytes()), readSize})
		resp.StatusCode = http.StatusSwitchingProtocols
		assert.Equal(t, Result{Usage: Usage{Reported: true, Total: 40, AudioSeconds: 12}}, readAll(realtime, resp).Result)
	}
}

func TestRecordedUsageGivesTheRecordedCost(t *testing.T) {
	checked := 0
	for _, e := range recorded.Rows[recorded.Exchange](t, "captures.jsonl") {
		cost, priced := e.Headers["x-ratelimit-tokens-query-cost"]
		if !priced || e.ID == "cas-22" { // the one call whose cached tokens were charged
			continue
		}
		route := targetOf(http.MethodPost, &url.URL{Path: e.Path}).Route
		assert.Equal(t, cost, strconv.FormatInt(resultOf(asJSON, `{"usage":`+string(e.Usage)+`}`, 5).Cost(route), 10), e.ID)
		checked++
	}
	assert.Greater(t, checked, 10)
}

// FuzzAnswer checks that the caller gets every byte, and that the result does not depend on the size of reads.
func FuzzAnswer(f *testing.F) {
	f.Add(fmt.Sprintf(events, ""), uint8(3), uint8(0))
	f.Add(`{"usage":{"usage":{"total_tokens":1}}"id""id":"\`, uint8(0), uint8(1))
	f.Add(`[{"error":{"code":503}}]`, uint8(1), uint8(2))
	f.Add(frame(0x81, `{"usage":{"total_tokens":1}}`), uint8(2), uint8(3))
	f.Add(pack("gzip", fmt.Sprintf(events, "")), uint8(9), uint8(4))
	f.Add(pack("bare deflate", `{"usage":{"total_tokens":1}}`), uint8(9), uint8(5))
	f.Fuzz(func(t *testing.T, body string, readSize, kind uint8) {
		read := func(readSize int) reading {
			resp := response(asEvents, inPieces{strings.NewReader(body), readSize})
			switch kind % 6 {
			case 1:
				resp.Header.Set("Content-Type", asJSON)
			case 2:
				resp.Header.Del("Content-Type")
			case 3:
				resp.StatusCode = http.StatusSwitchingProtocols
			case 4:
				resp.Header.Set("Content-Encoding", "gzip")
			case 5:
				resp.Header.Set("Content-Encoding", "deflate")
			}
			return readAll(chat, resp)
		}
		got := read(int(readSize) + 1)
		require.NoError(t, got.err)
		require.Equal(t, body, got.body)
		require.GreaterOrEqual(t, got.Cost(chat), int64(0))
		require.Equal(t, read(len(body)+1), got)
	})
}
