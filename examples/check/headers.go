package main

import (
	"context"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/internal/demo"
)

// The check parses no header itself. It shows headers to a new transport, in
// memory, and looks at what that transport has learnt.

// cannedHeaders answers every request with these headers and an empty object.
type cannedHeaders http.Header

func (h cannedHeaders) RoundTrip(req *http.Request) (*http.Response, error) {
	_ = req.Body.Close()
	return &http.Response{StatusCode: http.StatusOK, Header: http.Header(h), Body: io.NopCloser(strings.NewReader("{}"))}, nil
}

// learn returns what a new transport learns from the named headers of c.
func learn(c call, names []string) mistralrate.QuotaStats {
	h := http.Header{"Content-Type": {"application/json"}}
	if !c.Date.IsZero() {
		h.Set("Date", c.Date.UTC().Format(http.TimeFormat))
	}
	for _, name := range names {
		h.Set(name, c.Headers[name])
	}
	transport := mistralrate.NewThrottle(cannedHeaders(h))
	client := demo.Client{HTTP: &http.Client{Transport: transport}, URL: "http://127.0.0.1", Model: demo.Model}
	_, _ = client.Chat(context.Background(), prompt) // Only the headers matter.
	return transport.Stats().Quotas[0]
}

func (c call) headerNames() []string { return slices.Sorted(maps.Keys(c.Headers)) }

// unusedHeaders returns the limit headers from which the transport learns nothing.
func unusedHeaders(served []call) []string {
	carriers := map[string][]call{}
	for _, c := range served {
		for name := range c.Headers {
			carriers[name] = append(carriers[name], c)
		}
	}
	// One value could match what the transport assumes anyway, so two are tried.
	maps.DeleteFunc(carriers, func(name string, cs []call) bool { return teaches(cs[0], name) || teaches(cs[len(cs)-1], name) })
	return slices.Sorted(maps.Keys(carriers))
}

// teaches reports whether the named header changes what a transport learns.
// Other headers may repeat it, so it is also tried with just one or two of them.
func teaches(c call, name string) bool {
	if !c.Date.IsZero() { // On the true clock, the transport could guess a reset without reading its header.
		c.Date = c.Date.Add(-time.Minute - 7*time.Second)
	}
	matters := func(others ...string) bool {
		return !sameLesson(learn(c, others), learn(c, append(others, name)))
	}
	others := slices.DeleteFunc(c.headerNames(), func(other string) bool { return other == name })
	if matters(others...) {
		return true
	}
	for i, a := range others {
		if slices.ContainsFunc(others[i:], func(b string) bool { return matters(a, b) }) {
			return true
		}
	}
	return false
}

func sameLesson(a, b mistralrate.QuotaStats) bool {
	return a.Tokens == b.Tokens && slices.EqualFunc(a.Limits, b.Limits, func(a, b mistralrate.LimitStats) bool {
		return nameOf(a) == nameOf(b) && a.Limit == b.Limit && a.FullAt.Sub(b.FullAt).Abs() < 2*time.Second
	})
}

func nameOf(l mistralrate.LimitStats) string { return l.Resource + " per " + l.Window }
