package main

import (
	"context"
	_ "embed"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/mistralrate/mistralrate"
)

//go:embed stats.html
var statsPage string

const pagePolicy = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:; connect-src 'self'; frame-ancestors 'none'"

// status is the JSON of /stats.
type status struct {
	mistralrate.Stats
	Proxy proxyStatus `json:"proxy"`
}

type proxyStatus struct {
	underWay
	Version       string           `json:"version"`
	Store         string           `json:"store,omitempty"`
	StoreRequired bool             `json:"store_required,omitempty"`
	Demo          bool             `json:"demo,omitempty"`
	MemoryUsed    int64            `json:"memory_used"`  // bytes that calls have claimed
	MemoryLimit   int64            `json:"memory_limit"` // bytes that they may
	Errors        map[string]int64 `json:"errors"`
}

func healthz(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") }

func (h *handler) readyz(w http.ResponseWriter, r *http.Request) {
	if why := h.whyNotReady(r); why != "" {
		http.Error(w, why, http.StatusServiceUnavailable)
		return
	}
	healthz(w, r)
}

// whyNotReady is empty if the proxy can take calls.
func (h *handler) whyNotReady(r *http.Request) string {
	if left := h.traffic.current(); left.Draining {
		return fmt.Sprintf("draining: calls=%d websockets=%d", left.Calls, left.WebSockets)
	}
	if !h.storeRequired {
		return ""
	}
	// The probe writes, since a store that is full or read-only fails calls too.
	newValue := strconv.AppendInt(nil, time.Now().UnixNano(), 10)
	err := h.probeStore(r.Context(), newValue)
	if err == nil {
		return ""
	}
	if !h.trusts(r) {
		return "the store is down" // The error has the store's address.
	}
	return "the store is down: " + err.Error()
}

// probeStore asks the store itself, which the transport does only for calls. A nil value only reads.
func (h *handler) probeStore(ctx context.Context, value []byte) error {
	return h.store.Update(ctx, "probe", func([]byte, time.Time) ([]byte, time.Duration, error) {
		return value, time.Minute, nil
	})
}

// wantsPage reports whether r is a browser's. Java's HttpURLConnection also asks for HTML, unless it is told otherwise.
func wantsPage(r *http.Request) bool {
	return strings.Contains(r.Header.Get("Accept"), "text/html") && !strings.HasPrefix(r.UserAgent(), "Java/")
}

// tenantsWanted is how many tenants r asks for. A quota remembers thousands, which is too many for the page to fetch each second.
func tenantsWanted(r *http.Request) (int, error) {
	if query := r.URL.Query(); query.Has("tenants") {
		return whole(0)(query.Get("tenants"))
	}
	return math.MaxInt, nil
}

func (h *handler) stats(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Vary", "Accept")
	header.Set("Cache-Control", "no-store")
	header.Set("X-Content-Type-Options", "nosniff")
	if wantsPage(r) {
		header.Set("Content-Type", "text/html; charset=utf-8")
		header.Set("Content-Security-Policy", pagePolicy)
		_, _ = io.WriteString(w, statsPage)
		return
	}

	mostTenants, err := tenantsWanted(r)
	if err != nil {
		h.reject(w, r, errBadTenants)
		return
	}
	header.Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(h.status(r.Context(), mostTenants))
}

func (h *handler) status(ctx context.Context, mostTenants int) status {
	stats := h.transport.Stats()
	for i, q := range stats.Quotas {
		stats.Quotas[i].Tenants = q.Tenants[:min(mostTenants, len(q.Tenants))]
	}
	proxy := proxyStatus{
		underWay:      h.traffic.current(),
		Version:       version(),
		Store:         h.storeKind,
		StoreRequired: h.storeRequired,
		Demo:          h.demo,
		MemoryUsed:    h.memory.inUse(),
		MemoryLimit:   h.memory.limit,
		Errors:        h.errors.totals(),
	}
	if h.store != nil && stats.StoreError == "" {
		if err := h.probeStore(ctx, nil); err != nil {
			stats.StoreError = err.Error()
		}
	}
	return status{Stats: stats, Proxy: proxy}
}
