package main

import (
	"net/http"
	"net/http/httptrace"
	"net/textproto"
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

// knownAgents are the User-Agents that pass over 102 Processing. Others, such
// as Python's requests, may take it for the answer.
var knownAgents = []string{
	"mistral-client-python/",
	"mistral-client-typescript/",
	"OpenAI/JS ",
	"ai-sdk/",
	"python-httpx/",
	"curl/",
}

// relayHeaders show that another proxy stands between, of which the User-Agent says nothing.
var relayHeaders = []string{"Via", "Forwarded", "X-Forwarded-For", "X-Real-Ip"}

func wantsKeepAlive(mode string, r *http.Request) bool {
	if mode == keepNone || !r.ProtoAtLeast(1, 1) || isWebSocket(r) {
		return false
	}
	if mode == keepAll {
		return true
	}
	known := slices.ContainsFunc(knownAgents, func(agent string) bool {
		return strings.Contains(" "+r.UserAgent(), " "+agent) // The space makes it match the start of a word.
	})
	relayed := slices.ContainsFunc(relayHeaders, func(name string) bool {
		return r.Header.Get(name) != ""
	})
	return known && !relayed
}

const (
	// readTimeoutHeader is where OpenAI's Python SDK states its read timeout, in seconds.
	readTimeoutHeader = "X-Stainless-Read-Timeout"
	// briefWait is too short a wait to be worth a 102.
	briefWait = 500 * time.Millisecond
)

// A keepAlive sends a caller 102 Processing while its call is in the queue or in a
// backoff. That restarts the caller's read timeout, and commits to no status. It is
// paused while an attempt is in flight, so that the timeout still catches an upstream that hangs.
type keepAlive struct {
	interval time.Duration
	relay    func(code int, header textproto.MIMEHeader) error // sends the caller a 1xx

	mu        sync.Mutex
	timer     *time.Timer
	pauses    int // the attempts in flight, and one more after stop
	waitBegan time.Time
}

// newKeepAlive shortens interval to half of the read timeout that r states, but not below briefWait.
func newKeepAlive(interval time.Duration, r *http.Request) *keepAlive {
	timeout, _ := strconv.ParseFloat(r.Header.Get(readTimeoutHeader), 64)
	if timeout > 0 && timeout/2 < interval.Seconds() {
		half := time.Duration(timeout / 2 * float64(time.Second))
		interval = min(interval, max(half, briefWait))
	}
	return &keepAlive{interval: interval}
}

// start begins the first wait of r, which a ReverseProxy has made.
func (k *keepAlive) start(r *http.Request) {
	k.mu.Lock()
	defer k.mu.Unlock()
	// This is ReverseProxy's hook for relaying a 1xx, which it keeps from racing with the answer.
	k.relay = httptrace.ContextClientTrace(r.Context()).Got1xxResponse
	k.waitBegan = time.Now()
	k.timer = time.AfterFunc(k.interval, k.tick)
}

// stop ends the 102s for good.
func (k *keepAlive) stop() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.timer.Stop()
	k.pauses++
}

func (k *keepAlive) send() {
	_ = k.relay(http.StatusProcessing, nil)
}

func (k *keepAlive) tick() {
	k.mu.Lock()
	waiting := k.pauses == 0
	if waiting {
		k.timer.Reset(k.interval)
	}
	k.mu.Unlock()

	if waiting {
		k.send()
	}
}

// pause stops the 102s for the length of an attempt. A long wait ends with
// one more, so that the upstream has the whole of the caller's timeout.
func (k *keepAlive) pause() {
	k.mu.Lock()
	endsLongWait := k.pauses == 0 && time.Since(k.waitBegan) > briefWait
	k.timer.Stop()
	k.pauses++
	k.mu.Unlock()

	if endsLongWait {
		k.send()
	}
}

// resume undoes one pause. The next 102 comes soon, since the attempt may have used most of the timeout.
func (k *keepAlive) resume() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.pauses--
	if k.pauses == 0 {
		k.waitBegan = time.Now()
		k.timer.Reset(min(briefWait, k.interval))
	}
}
