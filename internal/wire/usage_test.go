package wire

import (
	"bytes"
	"compress/zlib"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/recorded"
)

func resultOf(body string, readSize int) Result {
	r := resultReader{details: &detailFinders{}, deltas: &deltaCounter{}}
	for piece := range slices.Chunk([]byte(body), readSize) {
		_, _ = r.Write(piece)
	}
	return r.Result
}

const events = `data: {"id":"a1","model":"m","usage":null,"choices":[{"delta":{"content":"\"usage\":{\"total_tokens\":9}"},"finish_reason":null}]}

data: {"id":"a1", "usage" : {"prompt_tokens":20,"note":"}","total_tokens":25,"completion_tokens":5,"prompt_tokens_details":{"cached_tokens":8}},"text":"%s","choices":[{"finish_reason":"stop"}]}

data: [DONE]
`

func TestAStreamReadsTheSameHoweverItIsCut(t *testing.T) {
	want := Result{Usage: Usage{Reported: true, Prompt: 20, Output: 5, Total: 25, Cached: 8}, ID: "a1", Model: "m", Streamed: 6, FinishReasons: []string{"stop"}}
	for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
		for _, length := range []int{0, 100_000} {
			body := strings.ReplaceAll(fmt.Sprintf(events, strings.Repeat("x", length)), "\n", lineEnd)
			for _, readSize := range []int{1, 2, 3, 7, 64, 1 << 20} {
				assert.Equal(t, want, resultOf(body, readSize), "%q, %d, %d", lineEnd, length, readSize)
			}
		}
	}
}

func TestAStreamsTokensAreCountedAsTheyCome(t *testing.T) {
	for content, want := range map[string]int64{
		`""`: 1, `null`: 1, `"a"`: 1, `" wonderful"`: 1, `"forty bytes of text, sent as one piece.."`: 10,
		`{"type":"text","text":"a"}`: 1, `[{"type":"thinking","thinking":[{"type":"text","text":"]}"}]}]`: 1, `[]`: 1,
	} {
		for _, readSize := range []int{1, 7, 1 << 20} {
			r := resultReader{deltas: &deltaCounter{}}
			for piece := range slices.Chunk(bytes.Repeat([]byte(`data: {"choices":[{"delta":{"content":`+content+`}}],"p":"abcdef"}`+"\n\n"), 100), readSize) {
				_, _ = r.Write(piece)
			}
			assert.Equal(t, 100*want, r.Streamed, "%s, %d", content, readSize)
		}
	}
}

func TestADeflatedBodyIsReadAndPassedOn(t *testing.T) {
	var packed bytes.Buffer
	w := zlib.NewWriter(&packed)
	_, _ = io.WriteString(w, `{"usage":{"total_tokens":7}}`)
	require.NoError(t, w.Close())
	resp := &http.Response{Header: http.Header{"Content-Encoding": {"deflate"}}, Body: io.NopCloser(bytes.NewReader(packed.Bytes()))}
	var total int64
	Watch(t.Context(), resp).OnEnd(func(end End) { total = end.Total })
	got, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	assert.Equal(t, packed.Bytes(), got)
	assert.EqualValues(t, 7, total)
}

func TestRecordedUsageGivesTheRecordedCost(t *testing.T) {
	checked := 0
	for _, e := range recorded.Rows[recorded.Exchange](t, "captures.jsonl") {
		cost, priced := e.Headers["x-ratelimit-tokens-query-cost"]
		if !priced || e.ID == "cas-22" { // the one call whose cached tokens were charged
			continue
		}
		route := targetOf(http.MethodPost, &url.URL{Path: e.Path}).Route
		assert.Equal(t, cost, strconv.FormatInt(resultOf(`{"usage":`+string(e.Usage)+`}`, 5).Cost(route), 10), e.ID)
		checked++
	}
	assert.Greater(t, checked, 10)
}

func FuzzStream(f *testing.F) {
	f.Add(fmt.Sprintf(events, ""), uint8(3))
	f.Add(`"usage":{"usage":{"total_tokens":1}}"id""id":"\`, uint8(0))
	f.Fuzz(func(t *testing.T, body string, readSize uint8) {
		got := resultOf(body, int(readSize)+1)
		require.Equal(t, resultOf(body, len(body)+1), got)
		require.GreaterOrEqual(t, got.Cost(chat), int64(0))
	})
}
