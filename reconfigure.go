package mistralrate

import (
	"errors"
	"fmt"
	"maps"
	"sync"

	"github.com/mistralrate/mistralrate/internal/billing"
	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/quota"
)

// Reconfigure changes limits while calls run. It takes [WithLimits], [WithModelLimits] and
// [WithMonthlyBudget], each in place of its earlier value, and leaves the rest as they are.
// If any option is invalid or cannot change, it changes nothing, and the error names that option.
//
// Queued calls follow the new limits at once, and calls in flight are left alone. The month's spend so
// far counts towards a new budget or TokensPerMonth. A rate that was not set before counts from now.
//
// It changes this transport only, so call it on every process that shares a [Store].
// A transport with no throttle of its own changes the one that is its base.
func (t *Transport) Reconfigure(opts ...Option) error {
	if t.err != nil {
		return t.err
	}
	if t.throttle == nil {
		return errors.New("mistralrate: Reconfigure: neither this transport nor its base has a throttle")
	}
	if err := t.throttle.limits.change(opts); err != nil {
		return err
	}
	t.throttle.registry.Announce() // No lock is held by now, so the alert hook may call Reconfigure.
	return nil
}

// liveLimits are the limits that a throttle has in force, with all that is needed to change them.
type liveLimits struct {
	registry *quota.Registry
	names    billing.Names
	backoff  breaker.Backoff

	mu      sync.Mutex    // is held for a whole change, so that two cannot interleave
	current limitSettings // is replaced whole, since the registry reads its map
}

// change puts opts in force, if all of them are valid.
func (l *liveLimits) change(opts []Option) error {
	l.mu.Lock()
	defer l.mu.Unlock()

	draft := defaultConfig()
	draft.names.Aliases = l.names.Aliases // An alias may not have limits of its own.
	draft.limits = l.current
	draft.limits.byModel = maps.Clone(l.current.byModel)
	if err := draft.applyLive(opts); err != nil {
		return err
	}

	l.current = draft.limits
	l.registry.Reconfigure(l.current.policies(l.backoff), l.current.monthlyBudget)
	for model := range l.current.byModel {
		l.names.Limited.Add(model)
	}
	return nil
}

// applyLive applies opts to c, and returns an error for each that is invalid or cannot change.
func (c *config) applyLive(opts []Option) error {
	var errs []error
	var live []Option
	for _, opt := range opts {
		if opt.live {
			live = append(live, opt)
		} else if opt.apply != nil {
			errs = append(errs, fmt.Errorf("mistralrate: %s: it cannot change once a transport is built", opt.name))
		}
	}
	errs = append(errs, c.apply(live))
	return errors.Join(errs...)
}
