package behaviour_test

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

var echo = roundTripFunc(func(req *http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: http.StatusOK, Header: http.Header{}, Body: req.Body}, nil
})

func TestAFullDuplexRequestToAnotherServiceIsSentAtOnce(t *testing.T) {
	for path, contentType := range map[string]string{
		"/echo":                "application/json",
		"/chat.Service/Talk":   "application/grpc",
		"/v1/audio/live":       "application/octet-stream",
		"/api/conversations/7": "application/x-ndjson",
		"/api/embeddings":      "",
	} {
		for name, construct := range constructors {
			simulate(t, name+path, func(t *testing.T) {
				tracer, _ := tracing(t)
				body, writer := io.Pipe()
				req, _ := withBody(post(within(t, time.Minute), host+path, ""), body)
				req.Header.Set("Content-Type", contentType)
				transport := construct(echo, tracer)
				resp, err := transport.RoundTrip(req)
				require.NoError(t, err)

				go func() { _, _ = io.WriteString(writer, "ping") }()
				got := make([]byte, len("ping"))
				_, err = io.ReadFull(resp.Body, got)
				require.NoError(t, err)
				assert.Equal(t, "ping", string(got))
				require.NoError(t, resp.Body.Close())
				assert.Zero(t, transport.Stats().MonthTokens)
			})
		}
	}
}

func TestWhichBodiesOfUnknownLengthAreSentAgain(t *testing.T) {
	for name, c := range map[string]struct {
		path, contentType string
		getBody           bool
		attempts          int
	}{
		"a chat":                        {"/v1/chat/completions", "", false, 2},
		"an upload":                     {"/v1/files", "multipart/form-data; boundary=b", false, 2},
		"embeddings behind a gateway":   {"/models/embeddings", "application/json; charset=utf-8", false, 2},
		"another service's":             {"/echo", "application/json", false, 1},
		"the same, if it has a GetBody": {"/echo", "application/json", true, 2},
	} {
		simulate(t, name, func(t *testing.T) {
			const sent = `{"model":"m","input":"hi"}`
			original := post(t.Context(), host+c.path, sent)
			req, body := withBody(original.Clone(t.Context()), strings.NewReader(sent))
			req.Header.Set("Content-Type", c.contentType)
			if c.getBody {
				req.GetBody = original.GetBody
			}
			base := script(step{status: http.StatusTooManyRequests}, step{})
			do(mistralrate.NewTransport(base), req)
			assert.Equal(t, []string{sent, sent}[:c.attempts], base.bodies)
			assert.EqualValues(t, 1, body.closes.Load())
		})
	}
}
