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
	for path, c := range map[string]struct {
		contentType string
		length      int64
	}{
		"/echo":                {contentType: "application/json"},
		"/chat.Service/Talk":   {contentType: "application/grpc"},
		"/v1/audio/live":       {contentType: "application/octet-stream"},
		"/api/conversations/7": {contentType: "application/json"},
		"/v1/agents/7/attach":  {contentType: "application/json"},
		"/api/embeddings":      {},
		"/sized":               {contentType: "text/plain", length: int64(len("ping"))},
	} {
		for name, construct := range constructors {
			simulate(t, name+path, func(t *testing.T) {
				tracer, _ := tracing(t)
				body, writer := io.Pipe()
				req, _ := withBody(post(within(t, time.Minute), host+path, ""), body)
				req.Body = body
				req.ContentLength = c.length
				req.Header.Set("Content-Type", c.contentType)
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

func TestAPipedBodyForMistralIsSentAgain(t *testing.T) {
	const sent = `{"model":"m","input":"hi"}`
	for url, contentType := range map[string]string{
		host + "/v1/files":                 "multipart/form-data; boundary=b",
		host + "/v1/conversations/7":       "application/json",
		"https://api.mistral.ai/v1/agents": "application/json",
	} {
		for _, length := range []int64{0, int64(len(sent))} {
			simulate(t, url, func(t *testing.T) {
				body, writer := io.Pipe()
				go func() {
					_, err := io.WriteString(writer, sent)
					writer.CloseWithError(err)
				}()
				req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url, body)
				require.NoError(t, err)
				req.ContentLength = length
				req.Header.Set("Content-Type", contentType)
				base := script(step{status: http.StatusTooManyRequests}, step{}) // It opens no connection.
				do(mistralrate.NewTransport(base), req)
				assert.Equal(t, []string{sent, sent}, base.bodies)
			})
		}
	}
}
