package main

import (
	"errors"
	"maps"
	"net/http"
	"net/http/httputil"
	"slices"
	"strings"
	"sync"
)

const (
	allowOrigin    = "Access-Control-Allow-Origin"
	allowHeaders   = "Access-Control-Allow-Headers"
	allowMethods   = "Access-Control-Allow-Methods"
	exposeHeaders  = "Access-Control-Expose-Headers"
	requestHeaders = "Access-Control-Request-Headers"

	maxOrigins = 256
)

// origins remembers the CORS answer that the upstream last gave each origin.
// The proxy has no policy of its own, and repeats that one on its own errors.
type origins struct {
	mu      sync.Mutex
	answers map[string]http.Header
}

// hasCORSVerdict is false for the failures that a gateway sends without asking the API.
func hasCORSVerdict(resp *http.Response) bool {
	failed := resp.StatusCode >= http.StatusInternalServerError || resp.StatusCode == http.StatusTooManyRequests
	return !failed || resp.Header.Get(allowOrigin) != ""
}

func (o *origins) learn(resp *http.Response) {
	origin := resp.Request.Header.Get("Origin")
	if origin == "" || !hasCORSVerdict(resp) {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	last := o.answers[origin]
	delete(o.answers, origin)
	if resp.Header.Get(allowOrigin) == "" {
		return
	}

	answer := http.Header{}
	for name, values := range resp.Header {
		if strings.HasPrefix(name, "Access-Control-") {
			answer[name] = slices.Clone(values)
		}
	}
	if !isPreflight(resp.Request) { // Only a preflight's answer has these two.
		answer[allowHeaders] = last[allowHeaders]
		answer[allowMethods] = last[allowMethods]
	}
	o.makeRoomLocked()
	o.answers[origin] = answer
}

// makeRoomLocked forgets origins at random until one more fits.
func (o *origins) makeRoomLocked() {
	if o.answers == nil {
		o.answers = map[string]http.Header{}
	}
	for origin := range o.answers {
		if len(o.answers) < maxOrigins {
			return
		}
		delete(o.answers, origin)
	}
}

// recall copies the answer for r's origin to header, and reports whether there is one.
func (o *origins) recall(header http.Header, r *http.Request) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	answer, ok := o.answers[r.Header.Get("Origin")]
	if ok {
		maps.Copy(header, answer.Clone())
		header.Add("Vary", "Origin")
	}
	return ok
}

func isPreflight(r *http.Request) bool {
	return r.Method == http.MethodOptions &&
		r.Header.Get("Origin") != "" &&
		r.Header.Get("Access-Control-Request-Method") != ""
}

// exposeOwnHeaders lets a page that may read an answer also read what the proxy says of it.
func exposeOwnHeaders(answer http.Header) {
	if answer.Get(allowOrigin) != "" {
		answer.Add(exposeHeaders, "Retry-After, X-Should-Retry, "+waitedHeader+", "+attemptsHeader+", "+modelHeader)
	}
}

// rewritePreflight leaves the proxy's own headers out of a preflight, which the upstream might refuse for them.
func (h *handler) rewritePreflight(r *httputil.ProxyRequest) {
	h.rewrite(r)
	header := r.Out.Header
	names := split(strings.Join(header.Values(requestHeaders), ","), ",")
	names = slices.DeleteFunc(names, func(name string) bool {
		return slices.Contains(ownHeaders, http.CanonicalHeaderKey(name))
	})
	header.Del(requestHeaders)
	if len(names) > 0 {
		header.Set(requestHeaders, strings.Join(names, ","))
	}
}

// passPreflight allows the proxy's headers to an origin that the upstream allows.
func (h *handler) passPreflight(resp *http.Response) error {
	if !hasCORSVerdict(resp) {
		return errors.New("a preflight got " + resp.Status)
	}
	if resp.Header.Get(allowOrigin) != "" {
		allowed := slices.Concat(resp.Header.Values(allowHeaders), ownHeaders)
		resp.Header.Set(allowHeaders, strings.Join(allowed, ", "))
	}
	h.origins.learn(resp)
	return nil
}

// failPreflight repeats the last answer, so that the page makes its call and can read how that ends.
func (h *handler) failPreflight(w http.ResponseWriter, r *http.Request, err error) {
	if h.origins.recall(w.Header(), r) {
		w.WriteHeader(http.StatusNoContent)
		return
	}
	h.reject(w, r, upstreamError(err))
}
