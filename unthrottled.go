package mistralrate

import (
	"cmp"
	"net/http"
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/internal/billing"
	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/recent"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// maxWatchedModels is how many of the models last used [NewRetry] is sure to keep evidence on.
const maxWatchedModels = 1024

// unthrottled is the sender below [NewRetry].
//
// The retry policy needs to know how other calls fare, which a throttle reports. Where
// none does, this keeps the same evidence for each host and model, and holds no call back.
type unthrottled struct {
	exchanger
	names   billing.Names
	backoff breaker.Backoff
	outage  *breaker.OutageBounds // nil if WithMaxRetries alone says when to stop

	mu       sync.Mutex
	breakers *recent.Map[quota.Key, *breaker.Breaker]
}

func (u *unthrottled) send(req *http.Request, call *wire.Request, p progress) outcome {
	key := quota.Key{Host: req.URL.Host, Model: u.names.Model(call)}
	attempt := breaker.Attempt{History: p.histories[key].History, Sent: time.Now()}
	var untaught estimate.Estimator
	out := u.exchange(req, call, p, untaught.Estimate(estimate.SizeOf(call)))
	out.model = cmp.Or(out.model, key.Model)
	if out.unsent() {
		return out
	}

	outlook := u.weigh(key, attempt, p.began, out)
	if out.weighed || !out.failed() {
		return out
	}
	out.outlook = outlook
	out.progress = out.progress.withHistory(key, quota.History{History: outlook.History})
	return out
}

// weigh adds an attempt to the evidence, and returns the outlook if it has failed. Its call began at began.
func (u *unthrottled) weigh(key quota.Key, a breaker.Attempt, began time.Time, out outcome) quota.Outlook {
	u.mu.Lock()
	defer u.mu.Unlock()
	b, ok := u.breakers.Get(key)
	if !ok {
		b = new(breaker.Breaker)
		u.breakers.Set(key, b)
	}
	now := time.Now()
	if out.Outcome.Accepted() {
		b.Served(now, a)
		return quota.Outlook{}
	}
	failure := out.Failure()
	if failure.Cause != "" {
		b.Failed(now, u.backoff, a, failure)
	}

	outlook := quota.Outlook{Finding: b.Judge(now, u.backoff, a, failure)}
	if u.outage == nil {
		return outlook
	}
	waiter := breaker.Waiter{
		History:       outlook.History,
		Age:           now.Sub(began),
		NeverAnswered: out.contact().Err != nil && b.Evidence.ServedAt.IsZero(),
	}
	if left, failing := b.LastChance(now, *u.outage, waiter); failing {
		outlook.GiveUp = now.Add(left)
	}
	return outlook
}
