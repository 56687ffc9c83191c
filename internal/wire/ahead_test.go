//nolint:bodyclose // The bodies are in memory.
package wire

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var encodings = map[string]string{"gzip": "gzip", "stale gzip": "gzip", "zlib": "deflate", "bare deflate": "deflate", "stale deflate": "deflate"}

// pack compresses text, if form names a way to.
func pack(form, text string) string {
	var packed bytes.Buffer
	var w io.WriteCloser
	switch form {
	case "gzip":
		w = gzip.NewWriter(&packed)
	case "zlib":
		w = zlib.NewWriter(&packed)
	case "bare deflate":
		w, _ = flate.NewWriter(&packed, flate.DefaultCompression)
	default:
		return text
	}
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return packed.String()
}

func TestReadAheadFindsAFailureHoweverTheBodyArrives(t *testing.T) {
	const served, broken = 0, -1
	for _, c := range []struct {
		contentType, body string
		status            int
	}{
		{asJSON, `{"choices":[{"message":{"content":"}"}}]}`, served},
		{asJSON, " \n" + `{"error":{"code":"503"}}` + "\n", 503},
		{asJSON, `{"error":{"type":"rate_limit_error"}}`, 429},
		{asJSON, `{"error":{"type":"invalid_request_error"}}`, 400},
		{asJSON, `{"error":{"code":502},"usage":{"completion_tokens":9}}`, served},
		{"text/plain", "\n", served},
		{"text/plain", "{ and then", served},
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
		for _, form := range []string{"whole", "byte by byte", "with its end", "gzip", "zlib", "bare deflate", "stale gzip"} {
			sent := pack(form, c.body)
			body := io.Reader(strings.NewReader(sent))
			switch form {
			case "byte by byte":
				body = iotest.OneByteReader(body)
			case "with its end":
				body = iotest.DataErrReader(body)
			}
			resp := response(c.contentType, body)
			resp.Header.Set("Content-Encoding", encodings[form])

			status := served
			if failure := Watch(t.Context(), &Request{Route: fim}, resp).Failure(); failure != nil && failure.Err != nil {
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

func TestACompressedAnswerIsReadAndPassedOn(t *testing.T) {
	const usage = `{"usage":{"total_tokens":7}}`
	for form, encoding := range encodings {
		for contentType, text := range map[string]string{asJSON: usage, asEvents: "data: {}\n\ndata: " + usage + "\n\n"} {
			if form == "stale deflate" && contentType == asEvents {
				continue // Bare deflate has no mark by which to tell it from this.
			}
			sent := pack(form, text)
			resp := response(contentType, iotest.OneByteReader(strings.NewReader(sent)))
			resp.Header.Set("Content-Encoding", encoding)
			want := reading{Result: Result{Usage: Usage{Reported: true, Total: 7}}, body: sent}
			assert.Equal(t, want, readAll(chat, resp), "%s, %s", form, contentType)
		}
	}
}

func TestWhatCannotBeDecodedIsNoFailure(t *testing.T) {
	for encoding, sent := range map[string]string{"br": "\x1b\x03\x00", "deflate": "\xff\xff\xff", "gzip": "\x1f\x8bno such method"} {
		for _, contentType := range []string{asJSON, asEvents} {
			resp := response(contentType, strings.NewReader(sent))
			resp.Header.Set("Content-Encoding", encoding)
			assert.Equal(t, reading{body: sent}, readAll(chat, resp), "%s, %s", encoding, contentType)
		}
	}
}

func TestMayWaitIsAskedAfterFillerAlone(t *testing.T) {
	const comment, event = ": wait\n\n", "data: {\"error\":{\"code\":503}}\n\n"
	for patience, failed := range map[int]bool{1: false, 2: false, 3: true} {
		asked := 0
		call := &Request{Route: chat, MayWait: func() bool {
			asked++
			return asked < patience
		}}
		resp := response(asEvents, inPieces{strings.NewReader(comment + comment + event), len(comment)})
		assert.Equal(t, failed, Watch(t.Context(), call, resp).Failure() != nil)
		assert.Equal(t, min(patience, 2), asked)
		read, err := io.ReadAll(resp.Body)
		require.NoError(t, err)
		assert.Equal(t, comment+comment+event, string(read))
	}
}

// BenchmarkFirstEvent shows that the time for a first event is linear: its speed is the same at every size.
func BenchmarkFirstEvent(b *testing.B) {
	for name, size := range map[string]int{"10kB": 10_000, "100kB": 100_000, "1MB": 1_000_000} {
		event := `data: {"text":"` + strings.Repeat(`word }\" `, size/9) + "\"}\n\n"
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(event)))
			for b.Loop() {
				resp := response(asEvents, inPieces{strings.NewReader(event), 1400})
				_ = Watch(b.Context(), &Request{Route: chat}, resp).Close()
			}
		})
	}
}
