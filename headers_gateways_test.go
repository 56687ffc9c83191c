package mistralrate

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// assertReadings reads the headers many times, since each time ranges over their map in another order.
func assertReadings(t *testing.T, lines string, want ...ledger.Reading) {
	t.Helper()
	for range 50 {
		require.ElementsMatch(t, want, readHeaders(headerOf(lines), wire.Route{}).readings, lines)
	}
}

func TestKongsHeaders(t *testing.T) {
	const limits = `X-RateLimit-Limit-Second: 5
X-RateLimit-Remaining-Second: 4
X-RateLimit-Limit-Minute: 200
X-RateLimit-Remaining-Minute: 3
`
	second := ledger.Reading{Resource: "requests", Window: time.Second, Limit: 5, Remaining: 4}
	minute := ledger.Reading{Resource: "requests", Window: time.Minute, Limit: 200, Remaining: 3}
	assertReadings(t, limits, second, minute)

	another := ledger.Reading{Resource: "requests", Limit: 200, Remaining: 3, Reset: 10 * time.Minute}
	assertReadings(t, limits+"RateLimit-Limit: 200\nRateLimit-Remaining: 3\nRateLimit-Reset: 600", second, minute, another)

	minute.Reset = 17 * time.Second
	assertReadings(t, limits+"RateLimit-Limit: 200\nRateLimit-Remaining: 3\nRateLimit-Reset: 17", second, minute)
}

func TestALiteLLMKeysHeaders(t *testing.T) {
	assertReadings(t, `x-ratelimit-api_key-limit-requests: 60
x-ratelimit-api_key-remaining-requests: 59
x-ratelimit-team_member-limit-requests: 100
x-ratelimit-team_member-remaining-requests: 7
x-ratelimit-api_key-limit-tokens: 9000
x-ratelimit-api_key-remaining-tokens: 9000
x-ratelimit-api_key-limit-max_parallel_requests: 5
x-ratelimit-api_key-remaining-max_parallel_requests: 4`,
		ledger.Reading{Resource: "requests", Window: time.Minute, Limit: 100, Remaining: 7, Restarts: true, OnArrival: true},
		ledger.Reading{Resource: "tokens", Window: time.Minute, Limit: 9000, Remaining: 9000, Restarts: true, OnArrival: true})
}

func TestTwoGatewaysHeadersAreNeverMixed(t *testing.T) {
	gateway := func(prefix string, limit, remaining, reset int) string {
		return fmt.Sprintf("%[1]sRateLimit-Limit: %[2]d\n%[1]sRateLimit-Remaining: %[3]d\n%[1]sRateLimit-Reset: %[4]d\n", prefix, limit, remaining, reset)
	}
	want := ledger.Reading{Resource: "requests", Limit: 20, Remaining: 3, Reset: 9 * time.Second}
	assertReadings(t, gateway("", 1000, 900, 50)+gateway("X-", 20, 3, 9), want)
	assertReadings(t, gateway("", 20, 3, 9)+gateway("X-", 1000, 900, 50), want)

	want.Window = 10 * time.Second
	assertReadings(t, gateway("", 20, 3, 9)+"RateLimit-Policy: 20;w=10\nX-RateLimit-Policy: 20;w=30", want)
}

func TestACachedAnswersLimitsAreIgnored(t *testing.T) {
	h := http.Header{"X-Ratelimit-Limit-Req-Minute": {"60"}, "X-Ratelimit-Remaining-Req-Minute": {"0"}}
	for age, readings := range map[string]int{"0": 1, "old": 1, "300": 0} {
		h.Set("Age", age)
		assert.Len(t, readHeaders(h, wire.Route{}).readings, readings, age)
	}
}
