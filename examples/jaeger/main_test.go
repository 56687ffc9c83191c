package main

import (
	"cmp"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/mistralrate/mistralrate/internal/redistest"
)

func startJaeger(t *testing.T) (otlp, query string) {
	t.Helper()
	binary := os.Getenv("JAEGER")
	if binary == "" {
		t.Skip("needs a real Jaeger: run `make test-jaeger`")
	}
	otlp, query = redistest.FreeAddr(t), redistest.FreeAddr(t)
	cmd := exec.CommandContext(t.Context(), binary, "--config", "jaeger.yaml")
	cmd.Env, cmd.Stderr = append(os.Environ(), "JAEGER_OTLP="+otlp, "JAEGER_QUERY="+query), os.Stderr
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	require.Eventually(t, func() bool {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", otlp)
		return err == nil && conn.Close() == nil
	}, time.Minute, 100*time.Millisecond)
	return otlp, query
}

func fetchSpans(t *testing.T, url string) []gjson.Result {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	require.NoError(t, err)
	resp, err := http.DefaultClient.Do(req)
	require.NoError(t, err)
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	spans := gjson.GetBytes(body, "data.0.spans").Array()
	slices.SortFunc(spans, func(a, b gjson.Result) int { return cmp.Compare(a.Get("startTime").Int(), b.Get("startTime").Int()) })
	return spans
}

// draw prints the spans under parent, one a line, with the tags that tell most.
func draw(spans []gjson.Result, parent, indent string) (tree string) {
	for _, span := range spans {
		if span.Get("references.0.spanID").Str != parent {
			continue
		}
		tree += indent + span.Get("operationName").Str
		for _, key := range []string{"http.response.status_code", "http.request.resend_count", "gen_ai.usage.output_tokens", "error"} {
			if value := span.Get(`tags.#(key=="` + key + `").value`); value.Exists() {
				tree += " " + key[strings.LastIndexByte(key, '.')+1:] + "=" + value.String()
			}
		}
		tree += "\n" + draw(spans, span.Get("spanID").Str, indent+"  ")
	}
	return tree
}

func TestTheTraceReadsBackFromJaeger(t *testing.T) {
	otlp, query := startJaeger(t)
	var out strings.Builder
	require.NoError(t, run(t.Context(), otlp, query, &out))

	tree := draw(fetchSpans(t, regexp.MustCompile(`http://\S+/api/traces/\w+`).FindString(out.String())), "", "")
	t.Log("\n" + tree)
	assert.Regexp(t, `^answer a question
  chat mistral-small-latest output_tokens=8
    queue requests per 3-second
    POST status_code=503 error=true
    backoff 503
(    queue .*
)?    POST status_code=429 resend_count=1 error=true
    backoff capacity
(    queue .*
)?    POST status_code=200 resend_count=2
$`, tree)
}
