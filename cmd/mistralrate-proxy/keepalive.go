package main

import (
	"net/http"
	"net/http/httptrace"
	"slices"
	"strings"
	"time"
)

// The values of -keep-alive.
const (
	keepKnown = "known"
	keepAll   = "all"
	keepNone  = "none"
)

// copingAgents mark the User-Agents that pass over 102 Processing. Others, such
// as Python's requests, may take it for the answer.
var copingAgents = []string{"mistral-client-python/", "mistral-client-typescript/", "OpenAI/JS ", "ai-sdk/", "python-httpx/", "curl/"}

// relayHeaders show that another proxy stands between, of which the User-Agent says nothing.
var relayHeaders = []string{"Via", "Forwarded", "X-Forwarded-For", "X-Real-Ip"}

func wantsKeepAlive(mode string, r *http.Request) bool {
	if mode == keepNone || !r.ProtoAtLeast(1, 1) || isWebSocket(r) {
		return false
	}
	copes := slices.ContainsFunc(copingAgents, func(mark string) bool { return strings.Contains(" "+r.UserAgent(), " "+mark) })
	relayed := slices.ContainsFunc(relayHeaders, func(name string) bool { return r.Header.Get(name) != "" })
	return mode == keepAll || copes && !relayed
}

// keepAlive is a ReverseProxy's transport that sends the caller 102 Processing
// until there is a response. That restarts the caller's read timeout, and
// commits to no status.
type keepAlive struct {
	next     http.RoundTripper
	interval time.Duration
}

func (k keepAlive) RoundTrip(r *http.Request) (*http.Response, error) {
	// This is ReverseProxy's hook for relaying a 1xx, which it keeps from racing with the answer.
	relay := httptrace.ContextClientTrace(r.Context()).Got1xxResponse
	answered := make(chan struct{})
	defer close(answered)
	go func() {
		for tick := time.Tick(k.interval); ; {
			select {
			case <-tick:
				_ = relay(http.StatusProcessing, nil)
			case <-answered:
				return
			}
		}
	}()
	return k.next.RoundTrip(r)
}
