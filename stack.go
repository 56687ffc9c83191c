package mistralrate

import (
	"net/http"

	"github.com/mistralrate/mistralrate/internal/billing"
	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/recent"
	"github.com/mistralrate/mistralrate/internal/replica"
	"github.com/mistralrate/mistralrate/internal/stall"
	"github.com/mistralrate/mistralrate/internal/telemetry"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// build returns a transport with the given layers over base.
func build(base http.RoundTripper, layers layerSet, opts []Option) *Transport {
	if base == nil {
		base = http.DefaultTransport
	}
	c, err := newConfig(opts)
	t := &Transport{base: base, hosts: c.hosts, err: err}
	if err != nil {
		return t
	}
	ob := observer{
		tracer:    telemetry.NewTracer(c.tracerProvider),
		telemetry: telemetry.NewRecorder(c.meterProvider, c.logger),
	}
	t.stack, t.throttle = c.stack(base, layers, ob)
	if t.throttle == nil {
		t.throttle = throttleOf(base)
	}
	t.inEffect = optionsInEffect(base, layers, opts)
	for _, opt := range opts {
		if opt.apply != nil && !t.inEffect[opt.name] {
			ob.telemetry.UnusedOption(opt.name)
		}
	}
	return t
}

// throttleOf returns the throttle of a base that is one of our transports, or nil.
func throttleOf(base http.RoundTripper) *throttle {
	below, _ := base.(*Transport)
	if below == nil {
		return nil
	}
	return below.throttle
}

// optionsInEffect names the options that one of layers uses, and those that are in effect in base.
func optionsInEffect(base http.RoundTripper, layers layerSet, opts []Option) map[string]bool {
	names := map[string]bool{}
	if below, ok := base.(*Transport); ok && below != nil {
		for name := range below.inEffect {
			names[name] = true
		}
	}
	for _, opt := range opts {
		if opt.usedBy&layers != 0 {
			names[opt.name] = true
		}
	}
	return names
}

// stack builds the layers from the bottom up. The throttle is nil if it is not among them.
func (c *config) stack(base http.RoundTripper, layers layerSet, ob observer) (http.RoundTripper, *throttle) {
	has := func(layer layerSet) bool { return layers&layer != 0 }

	top := wire.WithoutReplay(base)
	if has(throttleLayer) && c.stallTimeout > 0 {
		// The guard hides the body from the layers below it, so this is the last that can tell what may be replayed.
		top = wire.WithoutReplay(stall.Guard{Timeout: c.stallTimeout, Next: top})
	}
	if has(attemptTraceLayer) {
		top = &attemptTracer{observer: ob, next: top, tracesCalls: has(traceLayer)}
	}

	var th *throttle
	bottom := exchanger{next: top, classifier: c.classifier}
	if has(throttleLayer) {
		th = c.newThrottle(bottom, ob)
		policy := c.policy
		policy.movesOnly = !has(retryLayer)
		top = &retrier{observer: ob, policy: policy, next: c.withFallbacks(th, ob)}
	} else if has(retryLayer) {
		top = &retrier{observer: ob, policy: c.policy, next: c.newUnthrottled(bottom)}
	}

	if has(traceLayer) {
		top = &callTracer{observer: ob, next: top}
	}
	return top, th
}

func (c *config) newUnthrottled(next exchanger) *unthrottled {
	u := &unthrottled{
		exchanger: next,
		names:     c.names,
		backoff:   c.policy.backoff,
		breakers:  recent.New[quota.Key, *breaker.Breaker](maxWatchedModels),
	}
	if c.policy.maxRetries == noMaxRetries || c.maxOutage > 0 {
		u.outage = new(c.outage())
	}
	return u
}

func (c *config) withFallbacks(next *throttle, ob observer) sender {
	if len(c.fallbacks) == 0 {
		return next
	}
	return &fallback{observer: ob, models: c.fallbacks, next: next}
}

func (c *config) newThrottle(next exchanger, ob observer) *throttle {
	registry := quota.NewRegistry(c.quotaConfig(ob))
	ob.telemetry.Observe(registry)
	return &throttle{
		observer:      ob,
		next:          next,
		registry:      registry,
		book:          billing.NewBook(c.names),
		limits:        &liveLimits{registry: registry, names: c.names, backoff: c.policy.backoff, current: c.limits},
		maxWait:       c.maxWait,
		maxRetryAfter: c.policy.maxRetryAfter,
		hasStore:      c.store != nil,
	}
}

func (c *config) quotaConfig(ob observer) quota.Config {
	storeRequired := c.storeRequired
	settings := quota.Config{
		Config: replica.Config{
			Store:         c.store,
			StoreRequired: storeRequired,
			StoreChanged:  func(err error) { ob.telemetry.StoreChanged(err, storeRequired) },
			SetAside:      ob.telemetry.SetAside,
			MonthlyBudget: c.limits.monthlyBudget,
		},
		Policy:    c.limits.policies(c.policy.backoff),
		MaxQueue:  c.maxQueue,
		Outage:    c.outage(),
		Threshold: c.alertThreshold,
	}
	if c.alert != nil || c.logger != nil {
		settings.Notify = notifier{telemetry: ob.telemetry, alert: c.alert}.notify
	}
	return settings
}
