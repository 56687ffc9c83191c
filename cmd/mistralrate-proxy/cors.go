package main

import (
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
)

const (
	allowOrigin    = "Access-Control-Allow-Origin"
	allowHeaders   = "Access-Control-Allow-Headers"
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

// tellsOfCORS is false for the failures that a gateway sends without asking the API.
func tellsOfCORS(resp *http.Response) bool {
	failed := resp.StatusCode >= http.StatusInternalServerError || resp.StatusCode == http.StatusTooManyRequests
	return !failed || resp.Header.Get(allowOrigin) != ""
}

func (o *origins) learn(resp *http.Response) {
	origin := resp.Request.Header.Get("Origin")
	if origin == "" || !tellsOfCORS(resp) {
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
	if !isPreflight(resp.Request) { // only a preflight says these
		answer[allowHeaders], answer["Access-Control-Allow-Methods"] = last[allowHeaders], last["Access-Control-Allow-Methods"]
	}
	for other := range o.answers {
		if len(o.answers) < maxOrigins {
			break
		}
		delete(o.answers, other)
	}
	if o.answers == nil {
		o.answers = map[string]http.Header{}
	}
	o.answers[origin] = answer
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
	return r.Method == http.MethodOptions && r.Header.Get("Origin") != "" && r.Header.Get("Access-Control-Request-Method") != ""
}

// exposeOwnHeaders lets a page that may read an answer also read what the proxy says of it.
func exposeOwnHeaders(answer http.Header) {
	if answer.Get(allowOrigin) != "" {
		answer.Add(exposeHeaders, "Retry-After, X-Should-Retry, "+waitedHeader+", "+attemptsHeader+", "+modelHeader)
	}
}

// hideOwnHeaders takes the proxy's headers out of a preflight, which the upstream might refuse for them.
func hideOwnHeaders(header http.Header) {
	names := slices.DeleteFunc(split(strings.Join(header.Values(requestHeaders), ","), ","), func(name string) bool {
		return slices.Contains(ownHeaders, http.CanonicalHeaderKey(name))
	})
	if header.Del(requestHeaders); len(names) > 0 {
		header.Set(requestHeaders, strings.Join(names, ","))
	}
}

// passPreflight allows the proxy's headers to an origin that the upstream allows.
func (h *handler) passPreflight(resp *http.Response) error {
	if !tellsOfCORS(resp) {
		return errors.New("a preflight got " + resp.Status)
	}
	if resp.Header.Get(allowOrigin) != "" {
		resp.Header.Set(allowHeaders, strings.Join(append(resp.Header.Values(allowHeaders), ownHeaders...), ", "))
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
