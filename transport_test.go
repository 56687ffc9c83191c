package mistralrate_test

import (
	"errors"
	"math"
	"net/http"
	"os/exec"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/mistralrate/mistralrate"
)

// These tests cover how a Transport is built. Those of how it behaves are in internal/behaviour.

// A brokenBase fails every attempt.
type brokenBase struct{ idleCloses int }

func (*brokenBase) RoundTrip(*http.Request) (*http.Response, error) { return nil, errors.New("reset") }

func (b *brokenBase) CloseIdleConnections() { b.idleCloses++ }

func post(t *testing.T, transport http.RoundTripper) error {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://127.0.0.1/v1/chat/completions", strings.NewReader(`{"model":"m"}`))
	require.NoError(t, err)
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return err
	}
	return resp.Body.Close()
}

func TestBadOptionsAreReportedByName(t *testing.T) {
	for _, c := range []struct {
		want string
		opts []mistralrate.Option
	}{
		{"WithLimits: RequestsPerSecond", []mistralrate.Option{mistralrate.WithLimits(mistralrate.Limits{RequestsPerSecond: math.NaN()})}},
		{"WithLimits: MaxConcurrent", []mistralrate.Option{mistralrate.WithLimits(mistralrate.Limits{MaxConcurrent: -1})}},
		{"WithModelLimits", []mistralrate.Option{mistralrate.WithModelLimits("", mistralrate.Limits{})}},
		{"WithModelLimits", []mistralrate.Option{mistralrate.WithModelLimits("a", mistralrate.FreeTier()), mistralrate.WithAliases("m", "a")}},
		{"WithMonthlyBudget", []mistralrate.Option{mistralrate.WithMonthlyBudget(-1)}},
		{"WithOrganization", []mistralrate.Option{mistralrate.WithOrganization("a", "")}},
		{"WithOrganization", []mistralrate.Option{mistralrate.WithOrganization("a", "secret"), mistralrate.WithOrganization("b", "secret")}},
		{"WithAliases", []mistralrate.Option{mistralrate.WithAliases("a", "b"), mistralrate.WithAliases("b", "c")}},
		{"WithHosts", []mistralrate.Option{mistralrate.WithHosts("https://api.mistral.ai")}},
		{"WithHosts", []mistralrate.Option{mistralrate.WithHosts()}},
		{"WithMaxQueue", []mistralrate.Option{mistralrate.WithMaxQueue(0)}},
		{"WithMaxWait", []mistralrate.Option{mistralrate.WithMaxWait(-1)}},
		{"WithBackoff", []mistralrate.Option{mistralrate.WithBackoff(time.Minute, time.Second)}},
		{"WithMaxRetryAfter", []mistralrate.Option{mistralrate.WithMaxRetryAfter(0)}},
		{"WithTracerProvider", []mistralrate.Option{mistralrate.WithTracerProvider(nil)}},
		{"WithTracerProvider", []mistralrate.Option{mistralrate.WithTracerProvider((*sdktrace.TracerProvider)(nil))}},
		{"WithMeterProvider", []mistralrate.Option{mistralrate.WithMeterProvider(nil)}},
		{"WithAlert", []mistralrate.Option{mistralrate.WithAlert(nil)}},
		{"WithAlertThreshold", []mistralrate.Option{mistralrate.WithAlertThreshold(80)}},
		{"WithStore", []mistralrate.Option{mistralrate.WithStore(nil)}},
		{"WithStoreRequired", []mistralrate.Option{mistralrate.WithStoreRequired()}},
	} {
		transport := mistralrate.NewTransport(&brokenBase{}, c.opts...)
		require.ErrorContains(t, transport.Err(), c.want)
		assert.NotContains(t, transport.Err().Error(), "secret")
		require.ErrorIs(t, post(t, transport), transport.Err())
		assert.Empty(t, transport.Stats().Quotas)
	}
}

func TestOnlyTheCallerClosesIdleConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := &brokenBase{}
		client := &http.Client{Transport: mistralrate.NewTransport(base)}
		require.EqualError(t, post(t, client.Transport), "reset")
		assert.Zero(t, base.idleCloses)
		client.CloseIdleConnections()
		assert.Equal(t, 1, base.idleCloses)
	})
}

func TestTheRootPackageLinksNoRedisExporterOrSDK(t *testing.T) {
	deps, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	require.NoError(t, err)
	assert.Contains(t, string(deps), "go-retryablehttp")
	assert.NotRegexp(t, `redis|otel/exporters|otel/sdk|testify`, string(deps))
}
