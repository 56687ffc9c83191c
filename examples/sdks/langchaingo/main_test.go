package main

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/sdks/internal/fake"
)

func TestThroughLLMsOpenAI(t *testing.T) { check(t, connectOpenAI) }

func TestThroughLLMsMistral(t *testing.T) {
	original := http.DefaultTransport
	defer func() { http.DefaultTransport = original }()
	http.DefaultTransport = mistralrate.NewTransport(nil, mistralrate.WithHosts("127.0.0.1"))
	check(t, connectMistral)
}

func check(t *testing.T, connect func(url string) fake.Client) {
	t.Helper()
	fake.AssertBurstIsServed(t, connect)

	api := fake.Refusing()
	defer api.Close()
	_, err := connect(api.URL).Chat()
	require.ErrorContains(t, err, "429")
	assert.Equal(t, 1, api.Counts().Attempts, "the SDK has its own retries off")
}
