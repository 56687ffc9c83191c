package main

import (
	"io"
	"net/http"
	"net/http/httputil"
	"strings"
	"sync"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/propagation"

	"github.com/mistralrate/mistralrate/internal/wire"
)

// A call passes through this file from top to bottom:
//
//	forward → rewrite → sendCall → the transport → sendAttempt → the upstream → passAnswer

// forward admits a call, reads its body and sends it on.
func (h *handler) forward(w http.ResponseWriter, r *http.Request) {
	c := &call{began: time.Now(), answer: claim{space: h.answers}}
	defer c.answer.release()
	if wantsKeepAlive(h.keepAlive, r) {
		c.keepAlive = newKeepAlive(h.keepAliveInterval, r)
	}
	defer c.log(h.logger, r)
	r = r.WithContext(withCall(r.Context(), c))

	ctx, badHeader := withCallSettings(r.Context(), r.Header, h.callCeilings)
	if badHeader != nil {
		h.reject(w, r, badHeader)
		return
	}
	ctx = otel.GetTextMapPropagator().Extract(ctx, propagation.HeaderCarrier(r.Header))
	r = r.WithContext(ctx)

	leave, ok := h.traffic.enter(isWebSocket(r))
	if !ok {
		h.reject(w, r, errDraining)
		return
	}
	defer leave()

	memory := claim{space: h.memory}
	if err := memory.resize(costOf(r)); err != nil {
		h.reject(w, r, errMemoryFull)
		return
	}
	defer memory.release()

	body := h.bodies.open()
	defer body.release()
	if err := body.keep(w, r); err != nil {
		h.reject(w, r, bodyError(err))
		return
	}
	if body.whyNotKept != nil {
		h.errors.add(ctx, "body_not_kept", "a large body cannot be retried: "+body.whyNotKept.Error())
	}
	h.calls.ServeHTTP(w, r)
}

// rewrite makes the upstream's request from the caller's.
func (h *handler) rewrite(r *httputil.ProxyRequest) {
	r.SetURL(h.upstream)
	header := r.Out.Header
	for _, name := range ownHeaders {
		header.Del(name)
	}
	// The transport would take this for a deadline, but each 102 restarts the caller's timeout.
	if callOf(r.In).keepAlive != nil {
		header.Del(readTimeoutHeader)
	}
	header.Del("Expect")
	// The base then asks for gzip and inflates it, so usage is always readable.
	header.Del("Accept-Encoding")
	// Java and curl offer this on ordinary calls, and an HTTP/2 upstream cannot carry it.
	if header.Get("Upgrade") == "h2c" {
		header.Del("Upgrade")
		header.Del("Connection")
	}
	// ReverseProxy has wrapped the body, and the transport copies what it cannot see is in memory.
	if r.Out.Body != nil && r.In.GetBody != nil {
		r.Out.Body = r.In.Body
	}
}

// sendCall sits above the transport, and so sees each call once.
func (h *handler) sendCall(r *http.Request) (*http.Response, error) {
	r, request, err := wire.Inspect(r) // The transport reuses the result.
	if err != nil {
		return nil, err
	}
	c := callOf(r)
	c.model = request.Subject()
	c.repeatable = request.Repeatable
	request.MayHold = c.mayHoldAnswer
	request.MayWait = c.mayWaitForContent
	if c.keepAlive != nil {
		c.keepAlive.start(r)
		defer c.keepAlive.stop()
	}
	return h.transport.RoundTrip(r)
}

// sendAttempt sits below the transport, and so sees each attempt.
func (h *handler) sendAttempt(r *http.Request) (*http.Response, error) {
	c := callOf(r)
	c.attempts.Add(1)
	if !c.repeatable {
		// Given a GetBody, net/http resends after errors that leave a request's fate unknown.
		// The transport allows that when the GetBody is its caller's, but this one is the proxy's.
		r = new(*r)
		r.GetBody = nil
	}
	if c.keepAlive == nil {
		return h.base.RoundTrip(r)
	}

	c.keepAlive.pause()
	resp, err := h.base.RoundTrip(r)
	if err != nil || resp.StatusCode >= http.StatusBadRequest {
		c.keepAlive.resume()
		return resp, err
	}
	// The transport may read ahead, and the upstream may hang there too.
	resp.Body = watchBody(resp.Body, c.keepAlive.resume)
	return resp, nil
}

// passAnswer prepares the upstream's answer for the caller.
func (h *handler) passAnswer(resp *http.Response) error {
	c := callOf(resp.Request)
	c.status = resp.StatusCode
	c.header = resp.Header
	h.origins.learn(resp)
	exposeOwnHeaders(resp.Header)
	if resp.StatusCode != http.StatusSwitchingProtocols {
		h.connections.closeIfCrowded(resp.Header)
	}
	return nil
}

func isWebSocket(r *http.Request) bool {
	return strings.EqualFold(r.Header.Get("Upgrade"), "websocket")
}

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// watchBody calls ended once, when body has been read to its end, has failed or is closed.
func watchBody(body io.ReadCloser, ended func()) io.ReadCloser {
	return watchedBody{ReadCloser: body, ended: sync.OnceFunc(ended)}
}

type watchedBody struct {
	io.ReadCloser
	ended func()
}

func (b watchedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil {
		b.ended()
	}
	return n, err
}

func (b watchedBody) Close() error {
	b.ended()
	return b.ReadCloser.Close()
}
