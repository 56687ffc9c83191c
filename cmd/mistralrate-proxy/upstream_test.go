package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// answeringWith is a base whose answers have the given text and major version of HTTP.
func answeringWith(text string, protoMajor int) roundTripFunc {
	return func(*http.Request) (*http.Response, error) {
		return &http.Response{ProtoMajor: protoMajor, Body: io.NopCloser(strings.NewReader(text))}, nil
	}
}

func TestAnAttemptGetsAWideWindowWhileThereIsMemory(t *testing.T) {
	base := newWindowedBase(2 * wideWindow)
	base.wide = answeringWith("wide", 2)
	base.narrow = answeringWith("narrow", 2)
	open := func() io.ReadCloser {
		resp, err := base.RoundTrip(httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil))
		require.NoError(t, err)
		return resp.Body
	}
	read := func(body io.Reader) string {
		text, err := io.ReadAll(body)
		require.NoError(t, err)
		return string(text)
	}

	first := open()
	second := open()
	assert.Equal(t, "narrow", read(open()))
	assert.Equal(t, "wide", read(first))
	assert.Equal(t, "wide", read(open()), "the first has been read to its end")
	require.NoError(t, first.Close())
	require.NoError(t, second.Close())
	assert.Zero(t, base.windows.inUse())
}

func TestOnlyAnHTTP2AnswerKeepsItsWindow(t *testing.T) {
	broken := func(*http.Request) (*http.Response, error) { return nil, io.ErrUnexpectedEOF }
	for _, wide := range []roundTripFunc{answeringWith("", 1), broken} {
		base := newWindowedBase(wideWindow)
		base.wide = wide
		_, _ = base.RoundTrip(httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil)) //nolint:bodyclose // It stays open on purpose.
		assert.Zero(t, base.windows.inUse())
	}
}
