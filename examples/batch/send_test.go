package main

import (
	"context"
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
