package mistralrate

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/http"
	"net/url"
	"reflect"
	"strings"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/mistralrate/mistralrate/internal/billing"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/telemetry"
)

// An Option configures a [Transport]. An invalid one is reported by [Transport.Err].
type Option struct {
	name  string
	apply func(*config) error
}

type config struct {
	limits        Limits
	modelLimits   map[string]Limits
	monthlyBudget int64
	names         billing.Names
	fallbacks     map[string][]string
	hosts         hostSet
	maxQueue      int
	maxWait       time.Duration
	maxOutage     time.Duration

	classifier             func(*http.Response, []byte) Class // nil for none
	maxRetries             int
	minBackoff, maxBackoff time.Duration
	maxRetryAfter          time.Duration
	stallTimeout           time.Duration

	store         Store
	storeRequired bool

	tracerProvider trace.TracerProvider
	meterProvider  metric.MeterProvider
	logger         *slog.Logger // nil for none
	alert          func(Alert)
	alertThreshold float64

	tracer      trace.Tracer
	telemetry   *telemetry.Recorder
	tracesCalls bool // the stack has the trace layer
}

func newConfig(opts []Option) (*config, error) {
	c := &config{
		modelLimits: map[string]Limits{}, fallbacks: map[string][]string{},
		names:    billing.Names{Aliases: map[string]string{}, Organizations: map[string]string{}, Limited: map[string]bool{}},
		maxQueue: quota.DefaultMaxQueue, maxRetries: noMaxRetries,
		minBackoff: time.Second, maxBackoff: time.Minute, maxRetryAfter: 2 * time.Minute,
		tracerProvider: otel.GetTracerProvider(), meterProvider: otel.GetMeterProvider(),
		alertThreshold: 0.8,
	}
	var errs []error
	for _, opt := range opts {
		if opt.apply == nil {
			continue
		}
		if err := opt.apply(c); err != nil {
			errs = append(errs, fmt.Errorf("mistralrate: %s: %w", opt.name, err))
		}
	}
	for alias, model := range c.names.Aliases {
		if _, chained := c.names.Aliases[model]; chained {
			errs = append(errs, fmt.Errorf("mistralrate: WithAliases: %q is both a model and an alias", model))
		}
		if _, limited := c.modelLimits[alias]; limited {
			errs = append(errs, fmt.Errorf("mistralrate: WithModelLimits: %q is an alias; give the limits to %q", alias, model))
		}
	}
	if c.storeRequired && c.store == nil {
		errs = append(errs, errors.New("mistralrate: WithStoreRequired: there is no WithStore"))
	}
	c.maxOutage = cmp.Or(c.maxOutage, max(10*time.Minute, min(c.maxRetryAfter, math.MaxInt64/4)*2))
	if len(errs) == 0 {
		c.tracer, c.telemetry = telemetry.NewTracer(c.tracerProvider), telemetry.NewRecorder(c.meterProvider, c.logger)
	}
	return c, errors.Join(errs...)
}

// check returns an error unless ok. Its arguments are fmt.Errorf's.
func check(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

// isNil also knows a nil pointer inside an interface, whichever interface that is.
func isNil(v any) bool {
	value := reflect.ValueOf(v)
	return v == nil || value.Kind() == reflect.Pointer && value.IsNil()
}

// WithLimits sets ceilings for each model. By default there are none.
func WithLimits(l Limits) Option {
	return Option{"WithLimits", func(c *config) error {
		c.limits, c.names.CapsMonths = l, l.TokensPerMonth > 0
		return l.validate()
	}}
}

// WithModelLimits sets one model's ceilings, in place of those of [WithLimits].
func WithModelLimits(model string, l Limits) Option {
	return Option{"WithModelLimits", func(c *config) error {
		c.modelLimits[model], c.names.Limited[model] = l, true
		return errors.Join(check(model != "", "the model is empty"), l.validate())
	}}
}

// WithMonthlyBudget caps the tokens of a calendar month (UTC) across all
// models and keys. Zero, the default, is no cap.
func WithMonthlyBudget(tokens int64) Option {
	return Option{"WithMonthlyBudget", func(c *config) error {
		c.monthlyBudget = tokens
		return check(tokens >= 0, "%d is negative", tokens)
	}}
}

// WithOrganization makes apiKeys share their quotas, as the keys of one
// organization do at Mistral. With no keys, it takes every key that no other
// organization names. The name appears in [Stats]; the keys are not kept.
func WithOrganization(name string, apiKeys ...string) Option {
	prints := []string{billing.EveryKey}
	if len(apiKeys) > 0 {
		prints = prints[:0]
	}
	for _, key := range apiKeys {
		prints = append(prints, billing.Fingerprint(key))
	}
	return Option{"WithOrganization", func(c *config) error {
		for i, p := range prints {
			if other, taken := c.names.Organizations[p]; taken && other != name {
				return fmt.Errorf("%q and %q claim the same key", other, name)
			}
			if p == "" {
				return fmt.Errorf("key %d of %q is empty", i+1, name)
			}
			c.names.Organizations[p] = name
		}
		return check(name != "", "the name is empty")
	}}
}

// WithAliases makes calls that name one of aliases, or an agent with that id,
// draw on model's quota. Requests are sent as they are.
func WithAliases(model string, aliases ...string) Option {
	return Option{"WithAliases", func(c *config) error {
		for _, alias := range aliases {
			if other, taken := c.names.Aliases[alias]; taken && other != model {
				return fmt.Errorf("%q is an alias of both %q and %q", alias, other, model)
			}
			if alias != model {
				c.names.Aliases[alias] = model
			}
		}
		return check(model != "", "the model is empty")
	}}
}

// WithHosts restricts the transport to hosts, each a name or a name and port.
// Other requests go to the base untouched. By default every host is covered.
func WithHosts(hosts ...string) Option {
	return Option{"WithHosts", func(c *config) error {
		if c.hosts == nil {
			c.hosts = hostSet{}
		}
		for _, host := range hosts {
			if u, err := url.Parse("//" + host); err != nil || u.Host != host || u.Hostname() == "" {
				return fmt.Errorf("%q is not a host, such as api.mistral.ai", host)
			}
			c.hosts[strings.ToLower(host)] = true
		}
		return check(len(hosts) > 0, "no host is given")
	}}
}

// WithMaxQueue bounds the calls that may wait for one quota. The default is 50,000.
func WithMaxQueue(calls int) Option {
	return Option{"WithMaxQueue", func(c *config) error {
		c.maxQueue = calls
		return check(calls > 0, "%d is not positive", calls)
	}}
}

// WithMaxWait bounds the time that an attempt may spend in the queue. Zero,
// the default, lets it wait for as long as its context lives.
func WithMaxWait(d time.Duration) Option {
	return Option{"WithMaxWait", func(c *config) error {
		c.maxWait = d
		return check(d >= 0, "%v is negative", d)
	}}
}

// WithMaxOutage bounds how long a call waits while the server turns every
// attempt away. The call then ends with its last answer, or with [ReasonOutage]
// if it was never sent; one whose retries run out ends sooner. The default is
// 10 minutes, or twice [WithMaxRetryAfter] if that is more.
func WithMaxOutage(d time.Duration) Option {
	return Option{"WithMaxOutage", func(c *config) error {
		c.maxOutage = d
		return check(d > 0, "%v is not positive", d)
	}}
}

// WithMaxRetries caps how often a call may be sent again, moves to a fallback model
// included, and lets every backoff grow to the longest. Without it, a call is retried
// until its own input is the likely cause, with a backoff of at most 8 times the first.
func WithMaxRetries(n int) Option {
	return Option{"WithMaxRetries", func(c *config) error {
		c.maxRetries = min(n, noMaxRetries-1)
		return check(n >= 0, "%d is negative", n)
	}}
}

// WithBackoff sets the first and the longest wait between attempts, by default
// 1 s and 60 s. Waits double, and each is cut by up to half at random. A quota's
// pause starts at first too.
func WithBackoff(first, longest time.Duration) Option {
	return Option{"WithBackoff", func(c *config) error {
		c.minBackoff, c.maxBackoff = first, longest
		return check(0 < first && first <= longest, "need 0 < first ≤ longest, have %v and %v", first, longest)
	}}
}

// WithMaxRetryAfter sets the longest Retry-After that is waited for. A response
// that asks for more is returned at once. The default is 2 minutes.
func WithMaxRetryAfter(d time.Duration) Option {
	return Option{"WithMaxRetryAfter", func(c *config) error {
		c.maxRetryAfter = d
		return check(d > 0, "%v is not positive", d)
	}}
}

// WithStallTimeout abandons an attempt that brings no header and no byte for d,
// and sends it again if that is safe and no byte has reached the caller. Time in
// the queue, and time that the caller spends not reading, do not count.
//
// A call that does not stream is silent until it is done, so d must be longer
// than the slowest such call. Zero, the default, is no timeout.
func WithStallTimeout(d time.Duration) Option {
	return Option{"WithStallTimeout", func(c *config) error {
		c.stallTimeout = d
		return check(d >= 0, "%v is negative", d)
	}}
}

// WithTracerProvider sets where spans go. The default is the global provider.
func WithTracerProvider(p trace.TracerProvider) Option {
	return Option{"WithTracerProvider", func(c *config) error {
		c.tracerProvider = p
		return check(!isNil(p), "the provider is nil")
	}}
}

// WithMeterProvider sets where metrics go. The default is the global provider.
func WithMeterProvider(p metric.MeterProvider) Option {
	return Option{"WithMeterProvider", func(c *config) error {
		c.meterProvider = p
		return check(!isNil(p), "the provider is nil")
	}}
}

// WithLogger has retries, failed calls, pauses, backlogs, refusals, learnt limits,
// alerts and a store's failures logged. By default, or if logger is nil, nothing is.
func WithLogger(logger *slog.Logger) Option {
	return Option{"WithLogger", func(c *config) error {
		c.logger = logger
		return nil
	}}
}
