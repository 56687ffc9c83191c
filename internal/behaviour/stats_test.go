package behaviour_test

import (
	"encoding/json"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

func logging() (mistralrate.Option, *strings.Builder) {
	var log strings.Builder
	return mistralrate.WithLogger(slog.New(slog.NewTextHandler(&log, nil))), &log
}

func TestStatsAsJSON(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		served := costing(40)
		served.headers = "x-ratelimit-limit: 10; x-ratelimit-remaining: 7; x-ratelimit-reset: 30"
		transport := limited(script(step{status: 429, headers: "retry-after: 2"}, served), mistralrate.Limits{MaxConcurrent: 2},
			mistralrate.WithMonthlyBudget(1000), mistralrate.WithOrganization("org"))
		burst(t, transport, 1)

		stats := transport.Stats()
		stats.Budget.FullAt = stats.Budget.FullAt.UTC()
		for i, limit := range stats.Quotas[0].Limits {
			stats.Quotas[0].Limits[i].FullAt = limit.FullAt.UTC()
		}
		got, err := json.Marshal(stats)
		require.NoError(t, err)
		assert.JSONEq(t, `{
			"month_tokens": 40,
			"budget": {"resource":"tokens","window":"month","source":"configured","limit":1000,"remaining":960,"full_at":"2000-02-01T00:00:00Z"},
			"quotas": [{
				"model":"m","host":"127.0.0.1","account":"org","queued":0,"in_flight":0,
				"requests":2,"tokens":40,"retries":1,"rate_limited":1,"failed":0,"month_tokens":40,
				"limits": [
					{"resource":"requests","window":"window","source":"learnt","limit":10,"remaining":7,"full_at":"2000-01-01T00:00:32Z"},
					{"resource":"concurrency","source":"configured","limit":2,"remaining":2,"full_at":"2000-01-01T00:00:02Z"}
				]
			}]
		}`, string(got))
	})
}

func TestAnAlertFiresOnceForEachCrossing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			alerts    []mistralrate.Alert
			transport *mistralrate.Transport
		)
		server := mistraltest.NewServer(mistraltest.Config{Limits: []mistraltest.Limit{{Resource: mistraltest.Requests, Max: 20, Law: mistraltest.CalendarWeighted}}})
		transport = mistralrate.NewTransport(server, mistralrate.WithAlert(func(a mistralrate.Alert) {
			transport.Stats() // a deadlock, if the hook ran under a lock
			alerts = append(alerts, a)
		}))
		for crossing := range 2 {
			for range 15 {
				burst(t, transport, 1)
			}
			require.Len(t, alerts, crossing)
			for range 100 { // saturated for minutes
				burst(t, transport, 1)
			}
			require.Len(t, alerts, crossing+1)
			time.Sleep(3 * time.Minute)
		}
		assert.Equal(t, "m", alerts[0].Model)
		assert.InDelta(t, 4, alerts[0].Limit.Remaining, 0)
	})
}

func TestABacklogIsOneCrossing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var alerts atomic.Int32
		server := mistraltest.NewServer(mistraltest.Config{Limits: mistraltest.PerMinute(20, 1e6)})
		burst(t, mistralrate.NewTransport(server, mistralrate.WithAlert(func(mistralrate.Alert) { alerts.Add(1) })), 110)
		assert.EqualValues(t, 1, alerts.Load())
	})
}

func TestTheBudgetAlertsAtItsThreshold(t *testing.T) {
	var alerts []mistralrate.Alert
	transport := mistralrate.NewTransport(script(costing(100)), mistralrate.WithMonthlyBudget(1000),
		mistralrate.WithAlertThreshold(0.5), mistralrate.WithAlert(func(a mistralrate.Alert) { alerts = append(alerts, a) }))
	for range 8 {
		burst(t, transport, 1)
	}
	require.Len(t, alerts, 1)
	assert.InDelta(t, 500, alerts[0].Limit.Remaining, 0)
}

func TestTheLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		logger, log := logging()
		burst(t, mistralrate.NewTransport(script(step{status: 429, headers: pair("req-minute", 60, 0)}, step{}), logger), 1)
		for _, message := range []string{"limit learnt", "limit nearly spent", "quota paused", "retrying"} {
			assert.Equal(t, 1, strings.Count(log.String(), message+`" model=m`), message)
		}
	})
}
