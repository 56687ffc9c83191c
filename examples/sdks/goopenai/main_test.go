package main

import (
	"net/http"
	"testing"

	"github.com/sashabaranov/go-openai"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/examples/sdks/internal/fake"
)

func TestABurst(t *testing.T) { fake.AssertBurstIsServed(t, connect) }

func TestTheLast429IsTheSDKsError(t *testing.T) {
	api := fake.Refusing()
	defer api.Close()
	_, err := connect(api.URL).Stream()
	var own *openai.RequestError // not APIError, since Mistral's body is not in OpenAI's shape
	require.ErrorAs(t, err, &own)
	assert.Equal(t, http.StatusTooManyRequests, own.HTTPStatusCode)
	assert.Contains(t, string(own.Body), "No credit is left")
}
