package main

import (
	"net/http"
	"net/http/httptrace"
	"slices"
	"strconv"
	"strings"
	"sync"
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

const (
	// readTimeoutHeader is where OpenAI's Python SDK states how many seconds of silence it will bear.
	readTimeoutHeader = "X-Stainless-Read-Timeout"
	// briefWait is too short a wait to be worth a 102.
	briefWait = 500 * time.Millisecond
)

// A keepAlive sends a caller 102 Processing while its call is in the queue or in a
// backoff. That restarts the caller's read timeout, and commits to no status. It is
// silent while an attempt is in flight, so that the timeout still catches an upstream that hangs.
type keepAlive struct {
	interval time.Duration
	relay    func() // sends a 102

	mu     sync.Mutex
	timer  *time.Timer
	pauses int       // the attempts in flight, and one more once the call has its answer
	since  time.Time // when the present wait began
}

func newKeepAlive(interval time.Duration, r *http.Request) *keepAlive {
	if seconds, _ := strconv.ParseFloat(r.Header.Get(readTimeoutHeader), 64); seconds > 0 && seconds/2 < interval.Seconds() {
		interval = min(interval, max(briefWait, time.Duration(seconds/2*float64(time.Second))))
	}
	return &keepAlive{interval: interval}
}

// start begins the first wait of r, which a ReverseProxy has made.
func (k *keepAlive) start(r *http.Request) (stop func()) {
	// This is ReverseProxy's hook for relaying a 1xx, which it keeps from racing with the answer.
	relay := httptrace.ContextClientTrace(r.Context()).Got1xxResponse
	k.mu.Lock()
	defer k.mu.Unlock()
	k.relay = func() { _ = relay(http.StatusProcessing, nil) }
	k.since, k.timer = time.Now(), time.AfterFunc(k.interval, k.tick)
	return func() { k.silence() }
}

func (k *keepAlive) tick() {
	k.mu.Lock()
	waiting := k.pauses == 0
	if waiting {
		k.timer.Reset(k.interval)
	}
	k.mu.Unlock()
	if waiting {
		k.relay()
	}
}

// silence stops the 102s, and returns the length of the wait that this ends.
func (k *keepAlive) silence() time.Duration {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.timer.Stop()
	if k.pauses++; k.pauses > 1 {
		return 0
	}
	return time.Since(k.since)
}

// pause is for the length of an attempt. A wait ends with one more
// 102, so that the upstream has the whole of the caller's timeout.
func (k *keepAlive) pause() (resume func()) {
	if k.silence() > briefWait {
		k.relay()
	}
	return func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		if k.pauses--; k.pauses == 0 {
			k.since = time.Now()
			k.timer.Reset(min(briefWait, k.interval)) // the attempt may have used most of the timeout
		}
	}
}
