package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/internal/demo"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// newAPI takes as long as a prompt says, and fails one that is no duration.
func newAPI() (*mistraltest.Server, demo.Client) {
	api := mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
		takes, err := time.ParseDuration(c.Texts[0])
		if err != nil {
			return mistraltest.Reply{Fault: &mistraltest.Fault{Status: http.StatusBadRequest, Body: "no"}}
		}
		return mistraltest.Reply{Text: "after " + c.Texts[0], Duration: takes}
	}})
	return api, demo.Client{HTTP: &http.Client{Transport: mistralrate.NewTransport(api)}, URL: "http://127.0.0.1"}
}

func withoutDigests(results string) []string {
	return strings.Split(strings.TrimSuffix(regexp.MustCompile(`"digest":"\w+",`).ReplaceAllString(results, ""), "\n"), "\n")
}

func TestAFailureAndAnInterruptLoseNoFinishedResult(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, client := newAPI()
		ctx, interrupt := context.WithCancel(t.Context())
		time.AfterFunc(time.Minute, interrupt)

		var out strings.Builder
		err := sender{client, &out, true, io.Discard}.sendAll(ctx, mustRead(t, "9s\nbad\n1h\n1s", options{}))
		require.EqualError(t, err, "of 4 prompts, 1 failed and 1 did not finish; line 2 failed with: 400 Bad Request: no")
		assert.Equal(t, []string{
			`{"line":1,"prompt":"9s","answer":"after 9s"}`, `{"line":2,"prompt":"bad","error":"400 Bad Request: no"}`, `{"line":4,"prompt":"1s","answer":"after 1s"}`,
		}, withoutDigests(out.String()))
	})
}

func TestABatchFileGetsItsIDsAndWholeResponses(t *testing.T) {
	_, client := newAPI()
	var out strings.Builder
	require.NoError(t, sender{client, &out, true, io.Discard}.sendAll(t.Context(), mustRead(t,
		`{"custom_id":"a","body":{"stream":true,"messages":[{"role":"user","content":"0s"}]}}
		{"custom_id":2,"url":"/v1/embeddings","body":{"model":"e","input":"0s"}}`, options{model: "m"})))
	assert.JSONEq(t, `[["a","after 0s","m"],[2,"e",[2,0.5,-0.25]]]`,
		gjson.Get(out.String(), "..#.[custom_id,answer,response.model,response.data.0.embedding]").Raw)
}

// answering gives every call the same response, after a round trip.
func answering(status int, body string) (*mistraltest.Server, demo.Client) {
	api := mistraltest.NewServer(mistraltest.Config{NetworkDelay: 50 * time.Millisecond, Reply: func(mistraltest.Call) mistraltest.Reply {
		return mistraltest.Reply{Fault: &mistraltest.Fault{Status: status, Body: body}}
	}})
	return api, demo.Client{HTTP: &http.Client{Transport: mistralrate.NewTransport(api, mistralrate.WithMaxRetries(0))}, URL: "http://127.0.0.1"}
}

func TestARerunSendsOnlyWhatTheModelFailed(t *testing.T) {
	const (
		good   = `{"finish_reason":"length","message":{"content":"Paris"}}`
		failed = `{"finish_reason":"error","message":{"content":"Par"}}`
		tool   = `{"finish_reason":"stop","message":null,"messages":[{"role":"assistant","content":"Let me look."},
			{"role":"tool","content":"{}"},{"role":"assistant","content":[{"type":"text","text":"Paris"}]}]}`
		calls = `{"finish_reason":"tool_calls","message":{"role":"assistant","tool_calls":[{"id":"1"}]}}`
	)
	for choices, want := range map[string]struct {
		answer   string
		attempts int
	}{
		good: {`"Paris"`, 1}, tool: {`"Paris"`, 1}, calls: {`""`, 1},
		failed: {"", 2}, good + "," + failed: {"", 2}, "": {"", 2},
	} {
		for _, route := range []string{demo.ChatRoute, "/v1/fim/completions", "/v1/agents/completions"} {
			synctest.Test(t, func(t *testing.T) {
				api, client := answering(http.StatusOK, `{"choices":[`+choices+`]}`)
				jobs := mustRead(t, `{"custom_id":1,"url":"`+route+`","body":{"model":"m","messages":[]}}`, options{})
				path := fileWith(t, "")
				for range 2 {
					err := resume(t.Context(), client, jobs, path, io.Discard)
					assert.Equal(t, want.answer == "", err != nil, "%s %s: %v", route, choices, err)
				}
				assert.Equal(t, want.attempts, api.Counts().Attempts, "%s %s", route, choices)
				assert.Equal(t, want.answer, gjson.Get(contentOf(t, path), "answer").Raw, "%s %s", route, choices)
			})
		}
	}
}

func TestARunStopsOnlyWhenNoCallCanSucceed(t *testing.T) {
	const prompts = 200
	for _, c := range []struct {
		status int
		body   string
		stops  bool
	}{
		{401, `{"message":"Unauthorized"}`, true},
		{402, `{"type":"billing_limit"}`, true},
		{429, `{"error":{"code":"insufficient_quota"}}`, true},
		{403, `{"message":"Blocked by a guardrail"}`, false},
		{422, `{"input":"What is my spending limit?"}`, false},
	} {
		t.Run(fmt.Sprint(c.status), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				input, path := strings.Repeat("0s\n", prompts), fileWith(t, "")
				api, client := answering(c.status, c.body)
				err := resume(t.Context(), client, mustRead(t, input, options{}), path, io.Discard)
				require.ErrorContains(t, err, c.body)
				if c.stops {
					require.ErrorContains(t, err, "stopped")
					assert.Less(t, api.Counts().Attempts, prompts/10)
				} else {
					assert.Equal(t, prompts, api.Counts().Attempts)
				}
				t.Log(api.Counts().Attempts, "attempts")

				calls, err := rerun(t, path, input, options{})
				require.NoError(t, err)
				assert.Equal(t, prompts, calls)
			})
		})
	}
}
