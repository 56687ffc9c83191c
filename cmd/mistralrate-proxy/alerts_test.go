//go:build unix

package main

import (
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const alertsDir = "../../examples/prometheus/"

func TestTheAlertRules(t *testing.T) {
	t.Parallel()
	out, err := exec.CommandContext(t.Context(), need(t, "promtool"), "test", "rules", alertsDir+"alerts_test.yml").CombinedOutput()
	assert.NoError(t, err, string(out))
}

// The rules are tested on series that are written out, so this checks those against the proxy's own.
func TestTheProxyExportsWhatTheAlertRulesRead(t *testing.T) {
	t.Parallel()
	api := unlimited()
	proxy := start(t, serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") == "Bearer failing" {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		api.ServeHTTP(w, r)
	})), "-max-buffered-mib", "1", "-model-limits", "m=requests-per-second:0.001")

	post(t.Context(), proxy.url, chatBody, priorityHeader, "low")
	post(t.Context(), proxy.url, chatBody, "X-Stainless-Timeout", "10")
	go post(t.Context(), proxy.url, chatOf(1_000_000))
	awaitQueued(t, proxy.url, 1)
	post(t.Context(), proxy.url, chatOf(100_000))
	for range 30 {
		go post(t.Context(), proxy.url, chatWith("down"), "Authorization", "Bearer failing")
	}

	wanted := map[string]string{
		"gen_ai_client_operation_duration_seconds_count": `error_type="deadline".*gen_ai_request_model="m"`,
		"mistralrate_proxy_errors_total":                 `error_type="memory_full"`,
		"mistralrate_queue_wait_seconds_bucket":          `gen_ai_request_model="m".*mistralrate_priority="low".*le="40.96"`,
		"mistralrate_quota_paused":                       `gen_ai_request_model="down".*mistralrate_cause="outage"`,
	}
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		exported := get(t, proxy.url+"/metrics").body
		for name, labels := range wanted {
			assert.True(c, regexp.MustCompile(`(?m)^`+name+`\{.*`+labels).MatchString(exported), name)
		}
	}, patience, 50*time.Millisecond)

	rules, err := os.ReadFile(alertsDir + "alerts.yml")
	require.NoError(t, err)
	var checked []string
	for name, labels := range wanted {
		checked = append(checked, name, labels)
	}
	words := regexp.MustCompile(`\b(gen_ai|mistralrate|error)_\w+`)
	assert.Subset(t, words.FindAllString(strings.Join(checked, " "), -1), words.FindAllString(string(rules), -1))
}
