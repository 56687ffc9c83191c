package main

import (
	"net/http"
	"testing"

	"github.com/openai/openai-go/v3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/examples/sdks/internal/fake"
)

func TestABurst(t *testing.T) { fake.AssertBurstIsServed(t, connect) }

func TestTheLast429IsTheSDKsErrorAndItDoesNotRetry(t *testing.T) {
	api := fake.Refusing()
	defer api.Close()
	_, err := connect(api.URL).Chat()
	var own *openai.Error
	require.ErrorAs(t, err, &own)
	assert.Equal(t, http.StatusTooManyRequests, own.StatusCode)
	assert.Equal(t, 1, api.Counts().Attempts)
}
