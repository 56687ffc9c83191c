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
	names     billing.Names
	backoff   breaker.Backoff
	maxOutage time.Duration

	mu       sync.Mutex
	breakers *recent.Map[quota.Key, *breaker.Breaker]
}

func newUnthrottled(e exchanger, names billing.Names, backoff breaker.Backoff, maxOutage time.Duration) *unthrottled {
	return &unthrottled{
		exchanger: e,
		names:     names,
		backoff:   backoff,
		maxOutage: maxOutage,
		breakers:  recent.New[quota.Key, *breaker.Breaker](maxWatchedModels),
	}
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

	finding, mayBeMistake := u.weigh(key, attempt, out)
	if out.weighed || !out.failed() {
		return out
	}
	if mayBeMistake || time.Since(p.began) >= u.maxOutage {
		finding.MayBeDown = false
	}
	out.outlook.Finding = finding
	out.progress = out.progress.withHistory(key, quota.History{History: finding.History})
	return out
}

// weigh adds an attempt to the evidence, and returns what that says if the attempt has
// failed. It also reports whether the host has yet to be reached, so that its address may be wrong.
func (u *unthrottled) weigh(key quota.Key, a breaker.Attempt, out outcome) (_ breaker.Finding, mayBeMistake bool) {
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
		return breaker.Finding{}, false
	}
	failure := out.Failure()
	if failure.Cause != "" {
		b.Failed(now, u.backoff, a, failure)
	}
	mayBeMistake = out.contact().Err != nil && b.Evidence.ServedAt.IsZero()
	return b.Judge(now, u.backoff, a, failure), mayBeMistake
}
