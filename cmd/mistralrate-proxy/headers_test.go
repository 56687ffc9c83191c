package main

import (
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// chatUnder is a chat with one header of the proxy's.
func chatUnder(name, value string) string {
	return chatFrom("HTTP/1.1\r\n" + name + ": " + value)
}

func TestMaxRetriesMayOnlyLowerItsFlag(t *testing.T) {
	for _, c := range []struct {
		flag, header string
		attempts     int
	}{
		{"-max-retries=3", "", 4},
		{"-max-retries=3", "0", 1},
		{"-max-retries=3", "1", 2},
		{"-max-retries=3", "9", 4},
		{"-max-retries=0", "9", 1},
		{"", "0", 1},
		{"-max-retries=20", "010", 11},
		{"", "3", 4},
		{"", "1000000", 5},
	} {
		synctest.Test(t, func(t *testing.T) {
			attempts := 0
			call := simulate(t, mistraltest.NewServer(mistraltest.Config{Reply: func(call mistraltest.Call) mistraltest.Reply {
				attempts++
				assert.NotContains(t, call.Header, maxRetriesHeader)
				return mistraltest.Reply{Fault: &mistraltest.Fault{Status: http.StatusServiceUnavailable}}
			}}), append(strings.Fields(c.flag), "-max-outage=24h")...)
			got := readAnswer(t, call(chatUnder(maxRetriesHeader, c.header)))
			assert.Equal(t, http.StatusServiceUnavailable, got.status, c)
			assert.Equal(t, c.attempts, attempts, c)
		})
	}
}

func TestMaxWaitMayOnlyLowerItsFlag(t *testing.T) {
	for _, c := range []struct {
		flag, header string
		served       bool // after a wait of 10 s
	}{
		{"0", "", true},
		{"0", "11", true},
		{"0", "9.5", false},
		{"0", "9500ms", false},
		{"0", "0", false},
		{"1m", "11s", true},
		{"1m", "9s", false},
		{"1m", "0s", false},
		{"9s", "", false},
		{"9s", "1h", false},
		{"9s", "0", false},
	} {
		synctest.Test(t, func(t *testing.T) {
			api := unlimited()
			call := simulate(t, roundTripFunc(func(r *http.Request) (*http.Response, error) {
				assert.NotContains(t, r.Header, maxWaitHeader)
				return api.RoundTrip(r)
			}), "-requests-per-second", "0.1", "-max-wait", c.flag)
			chat := chatUnder(maxWaitHeader, c.header)
			require.Equal(t, http.StatusOK, readAnswer(t, call(chat)).status, "the first call has room: %v", c)

			began := time.Now()
			got := readAnswer(t, call(chat))
			if c.served {
				assert.Equal(t, http.StatusOK, got.status, c)
				return
			}
			assert.Contains(t, got.body, `"code":"wait_too_long"`, c)
			assert.Zero(t, time.Since(began), c)
		})
	}
}

func TestAMaxWaitOfZeroAllowsAMoment(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		call := simulate(t, unlimited(), "-requests-per-second", "20")
		for range 2 {
			assert.Equal(t, http.StatusOK, readAnswer(t, call(chatUnder(maxWaitHeader, "0"))).status)
		}
	})
}

func TestABadSettingGetsA400ThatNamesItsHeader(t *testing.T) {
	for header, values := range map[string][]string{
		maxRetriesHeader: {"-1", "1.5", "two", "0x10", "1, 2", "1\r\n" + maxRetriesHeader + ": 2", "99999999999999999999"},
		maxWaitHeader:    {"-1", "-1s", "soon", "5 s", "2,5", "NaN", "Inf", "1e3", "1\r\n" + maxWaitHeader + ": 2", "99999999999999999999"},
	} {
		synctest.Test(t, func(t *testing.T) {
			api := unlimited()
			call := simulate(t, api)
			for _, value := range values {
				got := readAnswer(t, call(chatUnder(header, value)))
				assert.Equal(t, http.StatusBadRequest, got.status, value)
				assert.Contains(t, got.body, header+" must be", value)
			}
			assert.Zero(t, api.Counts().Served)
		})
	}
}
