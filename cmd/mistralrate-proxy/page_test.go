//go:build unix

package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// These tests are run by TestInChromium.

func chatWith(model string) string {
	return strings.Replace(chatBody, `"m"`, strconv.Quote(model), 1)
}

// texts returns, as JSON, the text of each node that matches selector.
func (b browser) texts(t *testing.T, selector string) string {
	t.Helper()
	return b.do(t, fmt.Sprintf(`eval [...document.querySelectorAll(%q)].map((node) => node.textContent)`, selector))
}

// charted adds up the first chart's bars of one kind.
func (b browser) charted(t *testing.T, kind string) string {
	t.Helper()
	return b.do(t, `eval { const chart = document.querySelector("figure"), top = chart.querySelector(".left span").textContent;
		Math.round([...chart.querySelectorAll("rect.`+kind+`")].reduce((sum, bar) => sum + top * bar.getAttribute("height"), 0)) }`)
}

// rejecting answers 401 to the calls for one model.
func rejecting(model string) *mistraltest.Server {
	return mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
		if c.Model == model {
			return mistraltest.Reply{Fault: &mistraltest.Fault{Status: http.StatusUnauthorized}}
		}
		return mistraltest.DefaultReply(c)
	}})
}

// A switchboard keeps one address for the page while what answers there changes.
type switchboard struct{ current atomic.Pointer[http.Handler] }

func (s *switchboard) set(h http.Handler) { s.current.Store(&h) }

func (s *switchboard) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	(*s.current.Load()).ServeHTTP(w, r)
}

func testARejectedKey(t *testing.T, b browser) {
	proxy := inProcess(t, rejecting("z"), "-model-limits", "a=requests-per-second:0.001").url
	post(t.Context(), proxy, chatWith("a"))
	dial(t, proxy, postHead(len(chatWith("a")))+chatWith("a"))
	b.do(t, "goto "+proxy)
	b.awaitText(t, "1 queued", "Expected wait: 16.", "of 0.001 left")
	assert.JSONEq(t, `[]`, b.texts(t, ".problem"))

	for range 30 {
		post(t.Context(), proxy, chatWith("z"))
	}
	b.awaitText(t, "failed 30", "does not accept the API key")
	assert.JSONEq(t, `["z","a"]`, b.texts(t, "h2"), "a problem comes before a queue")
	assert.JSONEq(t, `["Calls have failed: status 401."]`, b.texts(t, ".problem b"))
	assert.Equal(t, "30", b.charted(t, "failed"))
	b.save(t)
}

func testASpentBudget(t *testing.T, b browser) {
	api := mistraltest.NewServer(mistraltest.Config{Reply: func(mistraltest.Call) mistraltest.Reply {
		return mistraltest.Reply{PromptTokens: 1000}
	}})
	proxy := inProcess(t, api, "-monthly-budget", "2000").url
	b.do(t, "goto "+proxy)
	b.awaitText(t, "No call has come yet.")
	post(t.Context(), proxy, chatWith("a"))
	post(t.Context(), proxy, chatWith("b"))
	b.awaitText(t, "2,000 of 2,000 tokens")
	assert.JSONEq(t, `["The monthly budget is spent.","The monthly budget is spent."]`, b.texts(t, ".problem b"))

	for range 10 {
		post(t.Context(), proxy, chatWith("a"))
	}
	b.awaitText(t, "refused 10", "Calls were refused: month_spent.")
	assert.Equal(t, "10", b.charted(t, "refused"))
	b.save(t)
}

// This test writes the figures itself, since a real failure would take minutes to grow old.
func testAnOldFailureAndInferredLimits(t *testing.T, b browser) {
	now := time.Now()
	old := mistralrate.QuotaStats{
		Model:       "old",
		Failed:      1,
		LastFailure: mistralrate.Incident{Cause: "status 500", At: now.Add(-5 * time.Minute)},
		Queued:      3,
		WaitingFor:  "room kept for others",
		Limits: []mistralrate.LimitStats{
			{Resource: "requests", Window: "second", Source: "inferred", Limit: 5, Remaining: 2},
			{Resource: "concurrency", Source: "inferred", Limit: 8, Remaining: 8},
			{Resource: "requests to all models", Window: "second", Source: "inferred", Limit: 6, Remaining: 6},
		},
	}
	paused := mistralrate.QuotaStats{
		Model:       "paused",
		PauseCause:  "capacity",
		PausedUntil: now.Add(7 * time.Second),
		Limits:      []mistralrate.LimitStats{},
	}
	figures := status{
		Stats: mistralrate.Stats{Quotas: []mistralrate.QuotaStats{old, paused}},
		Proxy: proxyStatus{Now: now, StartedAt: now.Add(-time.Hour), MemoryLimit: 1 << 62, Errors: map[string]int64{}},
	}
	b.do(t, "goto "+serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if wantsPage(r) {
			writePage(w)
			return
		}
		assert.NoError(t, json.NewEncoder(w).Encode(figures))
	})))
	b.awaitText(t, "last failure status 500, 5 min ago", "calls in flight", "inferred from 429s", "kept free for other callers",
		"at most 6", "next try in 7 s", "with no bound")
	assert.JSONEq(t, `["Paused: the model is over capacity."]`, b.texts(t, ".problem b"))
	assert.JSONEq(t, `["paused","old"]`, b.texts(t, "h2"))
	b.save(t)
}

func testAHiddenLimit(t *testing.T, b browser) {
	api := mistraltest.NewServer(mistraltest.Config{
		Limits: []mistraltest.Limit{{Resource: mistraltest.Requests, Max: 3, Window: time.Second, Hidden: true}},
	})
	proxy := inProcess(t, api).url
	b.do(t, "goto "+proxy)
	for range 100 {
		dial(t, proxy, postHead(len(chatBody))+chatBody)
	}
	b.awaitText(t, "inferred from 429s", "Waiting for: inferred")
	b.save(t)
}

func testTheTenantsQueueAndWaits(t *testing.T, b browser) {
	var hang atomic.Bool
	api := unlimited()
	proxy := inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if hang.Load() {
			<-t.Context().Done()
		}
		api.ServeHTTP(w, r)
	}), "-max-concurrent", "1").url
	for _, tenant := range []string{"a", "b", "c", "d", "e"} {
		for range 30 {
			post(t.Context(), proxy, chatBody, tenantHeader, tenant)
		}
	}
	hang.Store(true)
	go post(t.Context(), proxy, chatBody, tenantHeader, "a")
	await(t, "the call that hangs", func() bool { return statsOf(t, proxy).Quotas[0].Requests == 151 })

	// Twenty of the newcomer's callers leave the queue, and then two more join it.
	began := time.Now()
	newcomer := strings.Replace(postHead(len(chatBody)), "Host:", tenantHeader+": newcomer\r\nHost:", 1) + chatBody
	var hangUps []func() error
	for range 20 {
		hangUps = append(hangUps, dial(t, proxy, newcomer).Close)
	}
	awaitQueued(t, proxy, 20)
	time.Sleep(time.Second)
	for _, hangUp := range hangUps {
		require.NoError(t, hangUp())
	}
	awaitQueued(t, proxy, 0)
	longestWait := time.Since(began)
	dial(t, proxy, newcomer)
	dial(t, proxy, newcomer)
	awaitQueued(t, proxy, 2)

	b.do(t, "goto "+proxy)
	b.awaitText(t, "Busiest tenants")
	var firstRow []string
	require.NoError(t, json.Unmarshal([]byte(b.texts(t, "tr:nth-child(2) td")), &firstRow))
	assert.Equal(t, []string{"newcomer", "2", "0"}, firstRow[:3])
	meanWait, err := time.ParseDuration(strings.ReplaceAll(firstRow[4], " ", ""))
	require.NoError(t, err)
	assert.GreaterOrEqual(t, meanWait, time.Second)
	assert.LessOrEqual(t, meanWait, longestWait.Round(100*time.Millisecond))
	b.save(t)
}

func testARestart(t *testing.T, b browser) {
	var address switchboard
	upstream := serve(t, unlimited())
	first := inProcessOver(t, newBase(wideWindow), "-upstream", upstream)
	address.set(first.handler)
	b.do(t, "goto "+serve(t, &address))
	b.awaitText(t, "No call has come yet.")
	burst(t, 10, process{url: first.url})
	b.awaitText(t, "sent 10")

	address.set(http.NotFoundHandler())
	b.awaitText(t, "No answer from the proxy")
	time.Sleep(16 * time.Second) // This is three steps of the chart.
	second := inProcessOver(t, newBase(wideWindow), "-upstream", upstream)
	burst(t, 30, process{url: second.url})
	address.set(second.handler)
	b.awaitText(t, "sent 30", "proxy down")

	assert.Equal(t, "40", b.charted(t, "sent"))
	assert.Equal(t, "0", b.do(t, `eval { const down = document.querySelector("rect.down").getBBox();
		[...document.querySelectorAll("rect.sent")].map((bar) => bar.getBBox())
			.filter((bar) => bar.x + bar.width > down.x && bar.x < down.x + down.width).length }`), "no bar stands inside the downtime")
	b.save(t)
}

func testAFrozenProxy(t *testing.T, b browser) {
	var address switchboard
	proxy := inProcess(t, unlimited())
	address.set(proxy.handler)
	b.do(t, "goto "+serve(t, &address))
	b.awaitText(t, "Live")

	// The frozen proxy thaws only when the page has noticed, so the page cannot have given up on its request first.
	thaw := make(chan struct{})
	var abandoned atomic.Bool
	address.set(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-thaw:
			proxy.ServeHTTP(w, r)
		case <-r.Context().Done():
			abandoned.Store(true)
		}
	}))
	b.awaitText(t, "No answer from the proxy")
	b.save(t)
	close(thaw)
	b.awaitText(t, "Live")
	assert.False(t, abandoned.Load())
}

func testASelection(t *testing.T, b browser) {
	proxy := inProcess(t, unlimited(), "-requests-per-second", "0.001", "-max-wait", "1s").url
	post(t.Context(), proxy, chatWith("a"), tenantHeader, "customer-17")
	post(t.Context(), proxy, chatBody)
	b.do(t, "goto "+proxy)
	b.awaitText(t, "customer-17")
	b.do(t, `eval getSelection().selectAllChildren(document.querySelector("td"))`)

	post(t.Context(), proxy, chatBody)
	b.awaitText(t, "Calls were refused")
	assert.JSONEq(t, `["m","a"]`, b.texts(t, "h2"), "the cards have changed places")
	assert.Equal(t, `"customer-17"`, b.do(t, `eval getSelection().toString()`))
	b.save(t)
}

func testALongName(t *testing.T, b browser) {
	proxy := inProcess(t, unlimited()).url
	name := strings.Repeat("€", 100)
	post(t.Context(), proxy, chatWith(name), tenantHeader, name)
	b.do(t, "goto "+proxy)
	b.awaitText(t, "Busiest tenants")
	b.save(t)
	assert.Regexp(t, `^\["€+","€+"\]$`, b.texts(t, "h2, td:first-child"))
}
