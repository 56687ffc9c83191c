package main

import (
	"net/http"
	"testing"
	"time"

	"github.com/gage-technologies/mistral-go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/sdks/internal/fake"
)

func install(t *testing.T, opts ...mistralrate.Option) *mistralrate.Transport {
	t.Helper()
	original, transport := http.DefaultTransport, mistralrate.NewTransport(nil, opts...)
	t.Cleanup(func() { http.DefaultTransport = original })
	http.DefaultTransport = transport
	return transport
}

func TestABurst(t *testing.T) {
	transport := install(t, mistralrate.WithHosts("127.0.0.1"), mistralrate.WithLimits(mistralrate.Limits{MaxConcurrent: 3}))
	fake.AssertBurstIsServed(t, connect)
	assert.Eventually(t, func() bool { return transport.Stats().MonthTokens == 24*12+12*4 }, 5*time.Second, 10*time.Millisecond,
		"streams that are closed before EOF are settled at their real cost")
}

func TestTheLast429IsTheSDKsError(t *testing.T) {
	install(t)
	api := fake.Refusing()
	defer api.Close()
	_, err := connect(api.URL).Chat()
	require.ErrorContains(t, err, "(HTTP Error 429)")
	require.ErrorContains(t, err, "No credit is left")
	assert.Equal(t, 1, api.Counts().Attempts)
}

func TestTheSDKsOwnResendsArePacedAndWhole(t *testing.T) {
	install(t, mistralrate.WithMaxRetries(0), mistralrate.WithLimits(mistralrate.Limits{RequestsPerSecond: 0.5, MaxConcurrent: 1}))
	api := fake.Refusing()
	defer api.Close()
	start := time.Now()
	_, err := client{mistral.NewMistralClient("key", api.URL, 2, -1)}.Chat()
	require.ErrorContains(t, err, "429")
	assert.Equal(t, 2, api.Counts().Faults, "a drained body would get a 422")
	assert.GreaterOrEqual(t, time.Since(start), 2*time.Second)
}
