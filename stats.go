package mistralrate

import (
	"cmp"
	"log/slog"
	"slices"
	"time"

	"github.com/mistralrate/mistralrate/internal/quota"
)

// Stats is a snapshot of a transport's quotas. It marshals to JSON.
type Stats struct {
	Quotas      []QuotaStats `json:"quotas"`                // by model, host and account
	MonthTokens int64        `json:"month_tokens"`          // spent this month (UTC) on all of them, evicted ones too
	Budget      *LimitStats  `json:"budget,omitempty"`      // of WithMonthlyBudget
	StoreError  string       `json:"store_error,omitempty"` // why quotas are not being shared
}

// QuotaStats describes one quota. Its limits and month are shared through a
// [Store], as of this process's last call; the other counts are this process's,
// since the quota was last evicted.
type QuotaStats struct {
	Model   string `json:"model"` // or the route, where no model is named
	Host    string `json:"host"`
	Account string `json:"account"` // the key's fingerprint, or its organization

	Limits      []LimitStats `json:"limits"`
	PausedUntil time.Time    `json:"paused_until,omitzero"`
	Queued      int          `json:"queued"`
	InFlight    int          `json:"in_flight"`

	Requests    int64 `json:"requests"` // attempts sent, retries included
	Tokens      int64 `json:"tokens"`   // charged; an estimate where the server gave no cost
	Retries     int64 `json:"retries"`
	RateLimited int64 `json:"rate_limited"` // 429s, whatever their cause
	MonthTokens int64 `json:"month_tokens"`
}

// LimitStats describes one limit.
type LimitStats struct {
	Resource  string    `json:"resource"`         // "requests", "tokens", "concurrency", or as the server names it
	Window    string    `json:"window,omitempty"` // "second", "minute", "10-second", "month" and so on
	Source    string    `json:"source"`           // "configured", "learnt" from headers, or "inferred" from 429s
	Limit     float64   `json:"limit"`
	Remaining float64   `json:"remaining"`
	FullAt    time.Time `json:"full_at"` // when all of it should be back, if no more is spent
}

// Stats returns a snapshot. It is empty for a transport that does not throttle.
func (t *Transport) Stats() Stats {
	stats := Stats{Quotas: []QuotaStats{}}
	if t.registry == nil {
		return stats
	}
	snapshot := t.registry.Snapshot()
	stats.MonthTokens, stats.Budget = snapshot.MonthTokens, (*LimitStats)(snapshot.Budget)
	if snapshot.StoreErr != nil {
		stats.StoreError = snapshot.StoreErr.Error()
	}
	for _, s := range snapshot.Quotas {
		q := QuotaStats{
			Model: s.Model, Host: s.Host, Account: s.Account,
			Limits: []LimitStats{}, PausedUntil: s.PausedUntil, Queued: s.Queued, InFlight: s.InFlight,
			Requests: s.Requests, Tokens: s.Tokens, Retries: s.Retries, RateLimited: s.Refused, MonthTokens: s.MonthTokens,
		}
		for _, level := range s.Levels {
			q.Limits = append(q.Limits, LimitStats(level))
		}
		stats.Quotas = append(stats.Quotas, q)
	}
	slices.SortFunc(stats.Quotas, func(a, b QuotaStats) int {
		return cmp.Or(cmp.Compare(a.Model, b.Model), cmp.Compare(a.Host, b.Host), cmp.Compare(a.Account, b.Account))
	})
	return stats
}

// An Alert says that the use of a limit has passed the threshold.
type Alert struct {
	Model, Host, Account string // as in QuotaStats; empty for the monthly budget
	Limit                LimitStats
}

// WithAlert has hook called when the use of a learnt limit, a configured token
// limit or the budget passes the threshold. It is called again only after use
// has fallen below nine tenths of the threshold with no call queued. Calls run
// the hook, so it should be quick and safe for concurrent use.
func WithAlert(hook func(Alert)) Option {
	return Option{"WithAlert", func(c *config) error {
		c.alert = hook
		return check(hook != nil, "the hook is nil")
	}}
}

// WithAlertThreshold sets the share of a limit at which alerts fire. The default is 0.8.
func WithAlertThreshold(share float64) Option {
	return Option{"WithAlertThreshold", func(c *config) error {
		c.alertThreshold = share
		return check(0 < share && share <= 1, "%v is not above 0 and at most 1", share)
	}}
}

func (c *config) notify(n quota.Notice) {
	if c.logger != nil {
		log, message := c.logger.Info, "mistralrate: limit learnt"
		if n.Crossed {
			log, message = c.logger.Warn, "mistralrate: limit nearly spent"
		}
		log(message, slog.String("model", n.Model), slog.String("resource", n.Resource), slog.String("window", n.Window),
			slog.Float64("limit", n.Limit), slog.Float64("remaining", n.Remaining))
	}
	if n.Crossed && c.alert != nil {
		c.alert(Alert{Model: n.Model, Host: n.Host, Account: n.Account, Limit: LimitStats(n.Level)})
	}
}
