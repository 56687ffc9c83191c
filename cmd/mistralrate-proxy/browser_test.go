//go:build unix

package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net/http"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/redistest"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// A browser is a page in Chromium, driven by browser.mjs.
type browser struct {
	commands io.Writer
	replies  *json.Decoder
}

func openBrowser(t *testing.T) browser {
	t.Helper()
	cmd := node(t, "browser.mjs", need(t, "chromium"))
	commands, err := cmd.StdinPipe()
	require.NoError(t, err)
	replies, err := cmd.StdoutPipe()
	require.NoError(t, err)
	cmd.Cancel = commands.Close // It then closes Chromium.
	cmd.WaitDelay = patience
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	return browser{commands, json.NewDecoder(replies)}
}

// do returns the command's result, as JSON.
func (b browser) do(t *testing.T, command string) string {
	t.Helper()
	_, err := fmt.Fprintln(b.commands, strings.ReplaceAll(command, "\n", " "))
	require.NoError(t, err)
	var reply struct {
		Value json.RawMessage
		Error string
	}
	require.NoError(t, b.replies.Decode(&reply))
	require.Empty(t, reply.Error, command)
	return string(reply.Value)
}

func (b browser) awaitText(t *testing.T, texts ...string) {
	t.Helper()
	for _, text := range texts {
		b.do(t, "wait document.body.innerText.includes("+strconv.Quote(text)+")")
	}
}

var screenshots = flag.String("screenshots", "", "`directory` in which the page's tests save pictures of it")

// save takes a picture if -screenshots asks for them.
func (b browser) save(t *testing.T) {
	t.Helper()
	if *screenshots != "" {
		b.do(t, "shot "+filepath.Join(*screenshots, path.Base(t.Name())+".png"))
	}
}

func TestInChromium(t *testing.T) {
	t.Parallel()
	b := openBrowser(t)
	t.Run("the live page", func(t *testing.T) { testTheLivePage(t, b) })
	t.Run("many quotas", func(t *testing.T) { testManyQuotas(t, b) })
	t.Run("a burst and a backlog", func(t *testing.T) { testABurstAndABacklog(t, b) })
	t.Run("tenants and failures", func(t *testing.T) { testTenantsAndFailures(t, b) })
	t.Run("a rejected key", func(t *testing.T) { testARejectedKey(t, b) })
	t.Run("a spent budget", func(t *testing.T) { testASpentBudget(t, b) })
	t.Run("an old failure and an inferred limit", func(t *testing.T) { testAnOldFailureAndInferredLimits(t, b) })
	t.Run("a hidden limit", func(t *testing.T) { testAHiddenLimit(t, b) })
	t.Run("the tenants' queue and waits", func(t *testing.T) { testTheTenantsQueueAndWaits(t, b) })
	t.Run("a restart", func(t *testing.T) { testARestart(t, b) })
	t.Run("a frozen proxy", func(t *testing.T) { testAFrozenProxy(t, b) })
	t.Run("a selection", func(t *testing.T) { testASelection(t, b) })
	t.Run("a long name", func(t *testing.T) { testALongName(t, b) })
	t.Run("what happened to a call", func(t *testing.T) { testReadingTheHeaders(t, b) })
	t.Run("a page of another origin", func(t *testing.T) { testAnotherOrigin(t, b) })
}

func testTheLivePage(t *testing.T, b browser) {
	const model = `<img src=/x onerror="window.ran=1"></script>&amp;`
	api := mistraltest.NewServer(mistraltest.Config{
		Limits: []mistraltest.Limit{{Resource: mistraltest.Tokens, Max: 50_000}},
		Reply: func(c mistraltest.Call) mistraltest.Reply {
			if c.Number == 2 {
				return mistraltest.Reply{Fault: mistraltest.OverCapacity()}
			}
			return mistraltest.Reply{PromptTokens: 1000}
		},
	})
	redis := redistest.Start(t)
	proxy := inProcess(t, api, "-redis", "redis://"+redis.Addr, "-monthly-budget", "8000", "-model-limits", "slow=requests-per-second:0.001")
	chat := func(model string) int {
		return post(t.Context(), proxy.url, chatWith(model)).status
	}
	b.do(t, "goto "+proxy.url+"/stats")
	b.awaitText(t, "Live", "No call has come yet.", "Redis is up")

	require.Equal(t, http.StatusOK, chat(model))
	b.awaitText(t, model, "tokens per minute", "of 50,000 left")
	require.Equal(t, http.StatusOK, chat(model))
	b.awaitText(t, "2,000 of 8,000 tokens", "sent 3", "429s 1")
	b.do(t, `wait ["rect.sent", "rect.limited", "path.wait[d^=M]"].every((mark) => document.querySelector(mark))`)
	assert.Equal(t, `"25%"`, b.do(t, `eval document.querySelector("#month .bar div").style.width`))
	assert.Equal(t, `[0,null]`, b.do(t, `eval [document.images.length, window.ran]`))

	require.Equal(t, http.StatusOK, chat("slow"))
	slow := `{"model":"slow"}`
	queued := dial(t, proxy.url, postHead(len(slow))+slow)
	b.awaitText(t, "1 queued", "Waiting for: configured requests per second")
	redis.Stop()
	b.awaitText(t, "Redis is down")
	proxy.stop()
	b.awaitText(t, "Draining", "1 call")
	assert.JSONEq(t, `{"requests":["`+proxy.url+`/stats","`+proxy.url+`/stats?tenants=5"],"errors":[]}`, b.do(t, "seen"))

	require.NoError(t, queued.Close())
	b.awaitText(t, "No answer from the proxy")
}

func testManyQuotas(t *testing.T, b browser) {
	proxy := inProcess(t, rejecting("z")).url
	post(t.Context(), proxy, chatWith("z"))
	for i := range 60 {
		post(t.Context(), proxy, strings.Replace(chatBody, `"m"`, fmt.Sprintf(`"a%d"`, i), 1))
	}
	burst(t, 2, process{url: proxy})
	b.do(t, "goto "+proxy+"/stats")
	b.awaitText(t, "50 of 62 quotas", "sent 2", "status 401")
	assert.Equal(t, "50", b.do(t, `eval document.querySelectorAll("article").length`))
}

func testABurstAndABacklog(t *testing.T, b browser) {
	api := http.NewServeMux()
	api.Handle("/", unlimited())
	api.HandleFunc("/v1/models", func(http.ResponseWriter, *http.Request) {})
	proxy := inProcess(t, api, "-model-limits", "z=requests-per-second:0.001").url
	b.do(t, "goto "+proxy)
	b.awaitText(t, "No call has come yet.")
	get(t, proxy+"/v1/models")
	for range 20 {
		post(t.Context(), proxy, chatBody)
	}
	slow := `{"model":"z"}`
	post(t.Context(), proxy, slow)
	dial(t, proxy, postHead(len(slow))+slow)
	b.awaitText(t, "sent 20", "1 queued")
	assert.JSONEq(t, `["z","m","/v1/models"]`, b.do(t, `eval [...document.querySelectorAll("h2")].map((h) => h.textContent)`))
	assert.Equal(t, "2", b.do(t, `eval document.querySelectorAll("figure").length`), "a route has no chart")
	assert.Equal(t, "20", b.do(t, `eval { const chart = document.querySelectorAll("figure")[1], top = chart.querySelector(".left span").textContent;
		Math.round([...chart.querySelectorAll("rect.sent")].reduce((sum, bar) => sum + top * bar.getAttribute("height"), 0)) }`), "the bars add up to the calls")

	b.do(t, "width 360")
	defer b.do(t, "width 1120")
	assert.Equal(t, "360", b.do(t, `eval document.documentElement.scrollWidth`))
	assert.Equal(t, "true", b.do(t, `eval [...document.querySelectorAll(".axis span")].every((label) => label.getBoundingClientRect().height >= 12)`))
}

func testTenantsAndFailures(t *testing.T, b browser) {
	proxy := inProcess(t, mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
		if c.Number <= 2 {
			return mistraltest.Reply{Fault: &mistraltest.Fault{Status: http.StatusUnauthorized}}
		}
		return mistraltest.DefaultReply(c)
	}})).url
	long := "<img src=/x>" + strings.Repeat("w", 240)
	for i, tenant := range []string{"a", "b", "c", "d", "", long, "g"} {
		for range i + 1 {
			post(t.Context(), proxy, chatBody, tenantHeader, tenant)
		}
	}
	b.do(t, "goto "+proxy)
	b.awaitText(t, "Busiest tenants", "failed 2")
	assert.JSONEq(t, `[["g","7"],["`+long+`","6"],["no tenant","5"],["d","4"],["c","3"]]`,
		b.do(t, `eval [...document.querySelectorAll("tr")].slice(1).map((row) => [row.cells[0].textContent, row.cells[2].textContent])`))

	b.do(t, "width 360")
	defer b.do(t, "width 1120")
	assert.Equal(t, "360", b.do(t, `eval document.documentElement.scrollWidth`))
}

func serveBlankPage(t *testing.T) string {
	t.Helper()
	return serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<!doctype html>") }))
}

func testReadingTheHeaders(t *testing.T, b browser) {
	site := serveBlankPage(t)
	proxy := inProcess(t, allowing(func(origin string) bool { return origin == site }, busyAtFirst(50*time.Millisecond)), "-fallbacks", "m=other").url
	b.do(t, "goto "+site)
	told := func(model string) string {
		return b.do(t, `eval fetch("`+proxy+chatPath+`", {method: "POST", body: `+strconv.Quote(chatWith(model))+`,
			headers: {"Authorization": "Bearer `+model+`", "Content-Type": "application/json", "Mistralrate-Tenant": "web"}})
			.then((r) => ["Waited", "Attempts", "Model"].map((name) => r.headers.get("Mistralrate-" + name)))`)
	}
	assert.Regexp(t, `,"2","other"\]$`, told("m"))
	assert.Regexp(t, `^\["\d+\.\d+","2",null\]$`, told("alone"))
}

func testAnotherOrigin(t *testing.T, b browser) {
	site := serveBlankPage(t)
	proxy := inProcess(t, allowing(func(origin string) bool { return origin == site }, unlimited()),
		"-requests-per-second", "0.001", "-max-wait", "1s").url
	b.do(t, "goto "+site)
	call := `eval fetch("` + proxy + chatPath + `", {method: "POST", body: ` + strconv.Quote(chatBody) + `,
		headers: {"Authorization": "Bearer key", "Content-Type": "application/json", "Mistralrate-Priority": "high",
			"Mistralrate-Max-Retries": "1", "Mistralrate-Max-Wait": "1"}})
		.then(async (r) => [r.status, r.headers.get("Retry-After"), (await r.json()).error?.code])`
	assert.JSONEq(t, `[200,null,null]`, b.do(t, call))
	assert.JSONEq(t, `[429,"60","wait_too_long"]`, b.do(t, call))
	assert.Equal(t, `"Failed to fetch"`, b.do(t, `eval fetch("`+proxy+`/stats").then((r) => r.text(), (error) => error.message)`))
}
