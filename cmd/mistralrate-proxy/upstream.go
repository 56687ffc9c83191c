package main

import (
	"net/http"
	"time"
)

// An HTTP/2 upstream may send one receive window of an answer that nobody has read yet, so
// each slow caller can cost that much memory. A stream also gets at most one window in each
// round trip, so a narrow window slows a large answer.
const (
	wideWindow   = 1 << 20
	narrowWindow = 32 << 10
)

// A windowedBase reaches the upstream. An attempt gets a wide receive window
// while there is memory for one, and a narrow window otherwise.
type windowedBase struct {
	wide    http.RoundTripper
	narrow  http.RoundTripper
	windows *space // of the wide windows that are open
}

func newWindowedBase(memory int64) *windowedBase {
	return &windowedBase{
		wide:    newBase(wideWindow),
		narrow:  newBase(narrowWindow),
		windows: &space{limit: memory, full: errMemoryFull},
	}
}

func (b *windowedBase) RoundTrip(r *http.Request) (*http.Response, error) {
	window := &claim{space: b.windows}
	if err := window.resize(wideWindow); err != nil {
		return b.narrow.RoundTrip(r)
	}
	resp, err := b.wide.RoundTrip(r)
	if err != nil || resp.ProtoMajor != 2 {
		window.release() // HTTP/1 leaves what is unread to the kernel.
		return resp, err
	}
	resp.Body = watchBody(resp.Body, window.release)
	return resp, nil
}

// newBase returns a transport whose HTTP/2 streams have the given receive window.
func newBase(window int) *http.Transport {
	base := http.DefaultTransport.(*http.Transport).Clone()
	base.MaxIdleConnsPerHost = base.MaxIdleConns // There is only one host.
	base.HTTP2 = &http.HTTP2Config{
		MaxReceiveBufferPerStream: window,
		// Calls share a connection, and would all hang on one that has gone silent.
		SendPingTimeout: 15 * time.Second,
		PingTimeout:     15 * time.Second,
	}
	return base
}
