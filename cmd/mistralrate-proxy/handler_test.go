package main

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/mistraltest"
)

func TestItForwardsToItsUpstreamOnly(t *testing.T) {
	var strayed atomic.Bool
	other := serve(t, http.HandlerFunc(func(http.ResponseWriter, *http.Request) { strayed.Store(true) }))
	proxy := inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.NotContains(t, other, r.Host)
		assert.Empty(t, r.Header.Get(priorityHeader))
		_, _ = io.WriteString(w, r.Header.Get("Authorization")+" "+r.RequestURI)
	})).url
	proxyURL, err := url.Parse(proxy)
	require.NoError(t, err)
	asHTTPProxy := &http.Client{Transport: &http.Transport{Proxy: http.ProxyURL(proxyURL)}}
	defer asHTTPProxy.CloseIdleConnections()

	for client, target := range map[*http.Client]string{http.DefaultClient: proxy, asHTTPProxy: other} {
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, target+"/v1/models?page=2", nil)
		req.Host = strings.TrimPrefix(other, "http://")
		req.Header = http.Header{"Authorization": {"Bearer key"}, priorityHeader: {"High"}}
		assert.Equal(t, "Bearer key /v1/models?page=2", send(client, req).body)
	}
	tunnel, _ := http.NewRequestWithContext(t.Context(), http.MethodConnect, proxy, nil)
	tunnel.Host = strings.TrimPrefix(other, "http://")
	assert.Equal(t, http.StatusBadRequest, send(http.DefaultClient, tunnel).status)
	assert.False(t, strayed.Load())
}

func TestStreamsAreFlushed(t *testing.T) {
	proxy := inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		_, _ = io.WriteString(w, "data: first\n")
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	})).url
	req, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, proxy+chatPath, strings.NewReader(chatBody))
	resp, err := http.DefaultClient.Do(req)
	require.NoError(t, err)
	defer func() { _ = resp.Body.Close() }()
	line, err := bufio.NewReader(resp.Body).ReadString('\n')
	require.NoError(t, err)
	assert.Equal(t, "data: first\n", line)
}

func TestUsageIsReadWhateverTheCallerAccepts(t *testing.T) {
	api := mistraltest.NewServer(mistraltest.Config{Headers: mistraltest.NoHeaders})
	proxy := inProcess(t, api).url
	assert.Contains(t, post(t.Context(), proxy, chatBody, "Accept-Encoding", "br, gzip, zstd").body, "Bonjour")
	assert.Equal(t, api.Counts().Tokens, statsOf(t, proxy).MonthTokens)
	assert.Equal(t, "ok\n", get(t, proxy+"/healthz").body)
}

func TestPriorityAndHangingUp(t *testing.T) {
	arrived := make(chan string)
	proceed := make(chan struct{})
	proxy := inProcess(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		arrived <- r.Header.Get("Name")
		<-proceed
	}), "-max-concurrent", "1").url
	go post(t.Context(), proxy, chatBody)
	<-arrived

	leaving, leave := context.WithCancel(t.Context())
	go post(leaving, proxy, chatBody, "Name", "gone", priorityHeader, "high")
	go post(t.Context(), proxy, chatBody, "Name", "low", priorityHeader, "low")
	awaitQueued(t, proxy, 2)
	leave()
	awaitQueued(t, proxy, 1)
	go post(t.Context(), proxy, chatBody, "Name", "normal")
	awaitQueued(t, proxy, 2)
	close(proceed)
	assert.Equal(t, []string{"normal", "low"}, []string{<-arrived, <-arrived})
	assert.Equal(t, http.StatusBadRequest, post(t.Context(), proxy, chatBody, priorityHeader, "urgent").status)
}

func TestAnOfferOfCleartextHTTP2IsNotForwarded(t *testing.T) {
	proxy := inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, "upgrade:"+r.Header.Get("Upgrade"))
	})).url
	assert.Equal(t, "upgrade:", post(t.Context(), proxy, chatBody, "Connection", "Upgrade", "Upgrade", "h2c").body)
}

func TestTenantsTakeTurnsAndAreNotForwarded(t *testing.T) {
	arrived := make(chan string)
	proceed := make(chan struct{})
	proxy := inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.NotContains(t, r.Header, tenantHeader)
		arrived <- r.Header.Get("Name")
		<-proceed
		_, _ = io.WriteString(w, "{}")
	}), "-max-concurrent", "1").url
	const flood = 6
	for range flood {
		go post(t.Context(), proxy, chatBody, tenantHeader, "flood", "Name", "flood")
	}
	<-arrived
	awaitQueued(t, proxy, flood-1)
	go post(t.Context(), proxy, chatBody, tenantHeader, "light", "Name", "light")
	awaitQueued(t, proxy, flood)

	assert.Len(t, statsOf(t, proxy).Quotas[0].Tenants, 2)
	busiest := get(t, proxy+"/stats?tenants=1").body
	assert.Contains(t, busiest, `"name":"flood"`)
	assert.NotContains(t, busiest, `"name":"light"`)
	assert.Contains(t, get(t, proxy+"/stats?tenants=-1").body, `"code":"bad_query"`)

	close(proceed)
	var order []string
	for range flood {
		order = append(order, <-arrived)
	}
	assert.Contains(t, order[:2], "light")
}

func TestAnAnswerSaysOnceWhatHappenedToItsCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		call := simulate(t, mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
			if c.Number == 2 {
				return mistraltest.Reply{Fault: mistraltest.OverCapacity()}
			}
			return mistraltest.DefaultReply(c)
		}}), "-fallbacks", "m=other", "-model-limits", "m=requests-per-second:0.1")
		told := func() [][]string {
			header := readAnswer(t, call(postHead(len(chatBody))+chatBody)).header
			return [][]string{header[waitedHeader], header[attemptsHeader], header[modelHeader]}
		}
		assert.Equal(t, [][]string{nil, nil, nil}, told())
		assert.Regexp(t, `^\[\[1\d\.\d+\] \[2\] \[other\]\]$`, told())
	})
}

func TestAFailedCallIsLoggedAndCounted(t *testing.T) {
	proxy := inProcess(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Mistral-Correlation-Id", "id-1")
		w.WriteHeader(http.StatusUnauthorized)
	}))
	require.Equal(t, http.StatusUnauthorized, post(t.Context(), proxy.url, chatBody).status)
	assert.Regexp(t, `level=WARN .*call failed.*401.*id-1`, proxy.log.String())
	assert.EqualValues(t, 1, statsOf(t, proxy.url).Quotas[0].Failed)
}
