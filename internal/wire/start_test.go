package wire

import (
	"bytes"
	"compress/gzip"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestReadAheadFindsAFailureHoweverTheBodyArrives(t *testing.T) {
	const served, broken = 0, -1
	const asJSON, asEvents = "application/json", "text/event-stream"
	for _, c := range []struct {
		contentType, body string
		status            int
	}{
		{asJSON, `{"choices":[{"message":{"content":"}"}}]}`, served},
		{asJSON, " \n" + `{"error":{"code":"503"}}` + "\n", 503},
		{asJSON, `{"error":{"type":"rate_limit_error"}}`, 429},
		{asJSON, `{"error":{"type":"invalid_request_error"}}`, 400},
		{asJSON, `{"error":{"code":502},"usage":{"completion_tokens":9}}`, served},
		{asJSON, `{"choices":[{"message":{"content":"}`, broken},
		{asJSON, " \n", broken},
		{asJSON, "", broken},
		{asJSON, `[{"error":{"code":503}}]`, 503},
		{asJSON, `{"error":{},"data":[]}`, served},
		{"audio/pcm", "{\x00", served},
		{asEvents, "data: {\"error\":\ndata: {\"code\":503}}\n\n", 503},
		{asEvents, "data: words\n\n", served},
		{asEvents, "data: {}\n\ndata: {\"error\":{\"code\":503}}\n\n", served},
		{asEvents, ": ping\r\n\r\nevent: error\r\ndata:{\"error\":{\"code\":529}}\r\n\r\n", 529},
		{asEvents, `{"error":{"code":500}}`, 500},
		{asEvents, "data: [DONE]\n\n", broken},
		{asEvents, ": ping\n\ndata: {\"choi", broken},
	} {
		var zipped bytes.Buffer
		w := gzip.NewWriter(&zipped)
		_, _ = io.WriteString(w, c.body)
		require.NoError(t, w.Close())
		for _, form := range []string{"whole", "byte by byte", "with its end", "gzip"} {
			sent, header := c.body, http.Header{"Content-Type": {c.contentType}}
			if form == "gzip" {
				sent, header["Content-Encoding"] = zipped.String(), []string{"gzip"}
			}
			body := io.Reader(strings.NewReader(sent))
			switch form {
			case "byte by byte":
				body = iotest.OneByteReader(body)
			case "with its end":
				body = iotest.DataErrReader(body)
			}
			resp := &http.Response{StatusCode: http.StatusOK, Header: header, Body: io.NopCloser(body), ContentLength: -1}

			status := served
			if failure := ReadAhead(t.Context(), &Request{Route: fim}, resp); failure != nil && failure.Err != nil {
				status = broken
			} else if failure != nil {
				status = failure.Status
			}
			assert.Equal(t, c.status, status, "%q, %s", c.body, form)
			read, err := io.ReadAll(resp.Body)
			require.NoError(t, err)
			assert.Equal(t, sent, string(read))
		}
	}
}
