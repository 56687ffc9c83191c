package mistralrate

import (
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/telemetry"
)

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
	return Option{name: "WithAlert", usedBy: throttleLayer, apply: func(c *config) error {
		c.alert = hook
		return check(hook != nil, "the hook is nil")
	}}
}

// WithAlertThreshold sets the share of a limit at which alerts fire. The default is 0.8.
func WithAlertThreshold(share float64) Option {
	return Option{name: "WithAlertThreshold", usedBy: throttleLayer, apply: func(c *config) error {
		c.alertThreshold = share
		return check(0 < share && share <= 1, "%v is not above 0 and at most 1", share)
	}}
}

// A notifier tells the log and the user's hook of changes in quotas.
type notifier struct {
	telemetry *telemetry.Recorder
	alert     func(Alert) // nil for none
}

func (to notifier) notify(n quota.Notice) {
	to.telemetry.Notice(n)
	if n.Change == quota.Crossed && to.alert != nil {
		to.alert(Alert{Model: n.Model, Host: n.Host, Account: n.Account, Limit: limitStats(n.Level)})
	}
}
