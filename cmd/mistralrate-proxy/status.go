package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/mistralrate/mistralrate"
)

// status is the JSON of /stats.
type status struct {
	mistralrate.Stats
	Proxy proxyStatus `json:"proxy"`
}

type proxyStatus struct {
	underWay
	StartedAt     time.Time        `json:"started_at"`
	Now           time.Time        `json:"now"` // which the other times can be compared with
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
		writePage(w)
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
		stats.Quotas[i].Tenants = busiest(q.Tenants, mostTenants)
	}
	proxy := proxyStatus{
		underWay:      h.traffic.current(),
		StartedAt:     h.startedAt,
		Now:           time.Now(),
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

// busiest returns the n tenants with most calls queued. Among equals, those with most calls sent come first.
func busiest(tenants []mistralrate.TenantStats, n int) []mistralrate.TenantStats {
	slices.SortStableFunc(tenants, func(a, b mistralrate.TenantStats) int {
		return cmp.Or(cmp.Compare(b.Queued, a.Queued), cmp.Compare(b.Calls, a.Calls))
	})
	return tenants[:min(n, len(tenants))]
}
