package main

import (
	"log/slog"
	"sync"
	"time"
)

// traffic counts what is under way, so that the proxy can stop after it.
type traffic struct {
	mu  sync.Mutex
	now underWay
}

type underWay struct {
	Draining   bool `json:"draining"`
	Calls      int  `json:"calls"`
	WebSockets int  `json:"websockets"`
}

func (t *traffic) current() underWay {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.now
}

// enter counts a call or a WebSocket until leave is called, unless the proxy is draining.
func (t *traffic) enter(webSocket bool) (leave func(), ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.now.Draining {
		return nil, false
	}
	count := &t.now.Calls
	if webSocket {
		count = &t.now.WebSockets
	}
	*count++
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		*count--
	}, true
}

// drain lets nothing more enter. It waits for every call, and up to socketGrace for WebSockets.
func (t *traffic) drain(socketGrace time.Duration, logger *slog.Logger) {
	t.mu.Lock()
	t.now.Draining = true
	t.mu.Unlock()

	graceEnds := time.Now().Add(socketGrace)
	var logged time.Time
	for {
		left := t.current()
		socketsDone := left.WebSockets == 0 || !time.Now().Before(graceEnds)
		if left.Calls == 0 && socketsDone {
			logger.Info("drained", "websockets_cut", left.WebSockets)
			return
		}
		if time.Since(logged) >= 5*time.Second {
			logged = time.Now()
			logger.Info("draining; signal again to stop now", "calls", left.Calls, "websockets", left.WebSockets)
		}
		time.Sleep(50 * time.Millisecond)
	}
}
