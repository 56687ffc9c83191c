package mistralrate

import (
	"cmp"
	"slices"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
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
	PauseCause  string       `json:"pause_cause,omitempty"` // "quota", "capacity" or "outage"
	Queued      int          `json:"queued"`
	WaitingFor  string       `json:"waiting_for,omitempty"` // what holds the head of the queue
	InFlight    int          `json:"in_flight"`

	// ExpectedWaitSeconds estimates how much longer the last call in the queue will wait, from the
	// limits and from how fast the queue has moved. It is zero only while nothing holds a call back.
	ExpectedWaitSeconds float64 `json:"expected_wait_seconds,omitempty"`

	Requests    int64 `json:"requests"` // attempts sent, retries included
	Tokens      int64 `json:"tokens"`   // charged; an estimate where the server gave no cost
	Retries     int64 `json:"retries"`
	RateLimited int64 `json:"rate_limited"` // 429s, whatever their cause
	Failed      int64 `json:"failed"`       // calls that were sent, and ended in an error or an error's status
	MonthTokens int64 `json:"month_tokens"`

	// What OCR and transcription are billed by, as their answers reported it.
	OCRPages     int64   `json:"ocr_pages,omitempty"`
	AudioSeconds float64 `json:"audio_seconds,omitempty"`

	Refused     int64   `json:"refused,omitempty"`      // attempts that were not sent, for a [Reason]
	Abandoned   int64   `json:"abandoned,omitempty"`    // callers who left the queue
	Fallbacks   int64   `json:"fallbacks,omitempty"`    // attempts that came here from another model
	WaitSeconds float64 `json:"wait_seconds,omitempty"` // that attempts have queued, in all

	// LastFailure is the latest of the calls that Failed counts. Its cause is a few words for
	// people, such as "status 401" or "no connection", and never quotes a request or an answer.
	LastFailure Incident `json:"last_failure,omitzero"`
	// LastRefusal is the latest of the attempts that Refused counts. Its cause is a [Reason].
	LastRefusal Incident `json:"last_refusal,omitzero"`

	// Tenants is empty unless a call has used [ContextWithTenant]. The one with most calls comes first.
	// It has every tenant with a call under way, and the 10,000 others that were last seen.
	Tenants []TenantStats `json:"tenants,omitempty"`
}

// An Incident says why a call failed or was refused, and when. The zero value says that none has.
type Incident struct {
	Cause string    `json:"cause"`
	At    time.Time `json:"at"`
}

// TenantStats describes one tenant's use of a quota, in this process.
type TenantStats struct {
	Name        string  `json:"name"`  // empty for the calls that name none
	Calls       int64   `json:"calls"` // sent, however many attempts each took
	Tokens      int64   `json:"tokens"`
	Queued      int     `json:"queued"`
	WaitSeconds float64 `json:"wait_seconds"` // that its attempts have queued, in all

	// Waits counts the attempts that WaitSeconds covers, so WaitSeconds / Waits is the mean wait.
	// It includes those that went at once, and those that left the queue without being sent.
	Waits int64 `json:"waits"`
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

// Stats returns a snapshot of the transport's throttle, or else of the one that is its base.
// It is empty if there is neither.
func (t *Transport) Stats() Stats {
	stats := Stats{Quotas: []QuotaStats{}}
	if t.throttle == nil {
		return stats
	}
	snapshot := t.throttle.registry.Snapshot()
	stats.MonthTokens = snapshot.MonthTokens
	if snapshot.Budget != nil {
		stats.Budget = new(limitStats(*snapshot.Budget))
	}
	if snapshot.StoreErr != nil {
		stats.StoreError = snapshot.StoreErr.Error()
	}
	for _, status := range snapshot.Quotas {
		stats.Quotas = append(stats.Quotas, quotaStats(status))
	}
	slices.SortFunc(stats.Quotas, func(a, b QuotaStats) int {
		return cmp.Or(cmp.Compare(a.Model, b.Model), cmp.Compare(a.Host, b.Host), cmp.Compare(a.Account, b.Account))
	})
	return stats
}

func quotaStats(s quota.Status) QuotaStats {
	q := QuotaStats{
		Model:               s.Model,
		Host:                s.Host,
		Account:             s.Account,
		Limits:              []LimitStats{},
		PauseCause:          string(s.Paused),
		Queued:              s.Queued,
		WaitingFor:          s.WaitingFor,
		InFlight:            s.InFlight,
		ExpectedWaitSeconds: s.ExpectedWait.Seconds(),
		Requests:            s.Requests,
		Tokens:              s.Tokens,
		Retries:             s.Retries,
		RateLimited:         s.RateLimited,
		Failed:              s.Failed,
		MonthTokens:         s.MonthTokens,
		OCRPages:            s.OCRPages,
		AudioSeconds:        s.AudioSeconds,
		Refused:             s.Refused,
		Abandoned:           s.Abandoned,
		Fallbacks:           s.Fallbacks,
		WaitSeconds:         s.Waited.Seconds(),
		LastFailure:         Incident(s.LastFailure),
		LastRefusal:         Incident(s.LastRefusal),
		Tenants:             tenantStats(s.Tenants),
	}
	if s.PausedFor > 0 {
		q.PausedUntil = timeAfter(s.PausedFor)
	}
	for _, level := range s.Levels {
		q.Limits = append(q.Limits, limitStats(level))
	}
	return q
}

// tenantStats lists tenants by their calls, sent and queued, the most first.
func tenantStats(tenants []quota.TenantStatus) []TenantStats {
	var stats []TenantStats
	for _, t := range tenants {
		stats = append(stats, TenantStats{
			Name:        t.Name,
			Calls:       t.Calls,
			Tokens:      t.Tokens,
			Queued:      t.Queued,
			WaitSeconds: t.Waited.Seconds(),
			Waits:       t.Waits,
		})
	}
	calls := func(t TenantStats) int64 { return t.Calls + int64(t.Queued) }
	slices.SortFunc(stats, func(a, b TenantStats) int {
		return cmp.Or(cmp.Compare(calls(b), calls(a)), cmp.Compare(a.Name, b.Name))
	})
	return stats
}

func limitStats(l ledger.Level) LimitStats {
	return LimitStats{
		Resource:  l.Resource,
		Window:    l.Window,
		Source:    l.Source,
		Limit:     l.Limit,
		Remaining: l.Remaining,
		FullAt:    timeAfter(l.FullIn),
	}
}

// timeAfter returns the wall-clock time that is d from now.
func timeAfter(d time.Duration) time.Time { return time.Now().Add(d).Round(0) }
