package mistralrate

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"reflect"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/mistralrate/mistralrate/internal/billing"
	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/quota"
)

// An Option configures a [Transport]. An invalid one is reported by [Transport.Err].
type Option struct {
	name   string
	usedBy layerSet
	live   bool // [Transport.Reconfigure] takes it
	apply  func(*config) error
}

// A layerSet holds some of the package's layers.
type layerSet int

const (
	traceLayer layerSet = 1 << iota
	retryLayer
	throttleLayer
	attemptTraceLayer

	everyLayer = traceLayer | retryLayer | throttleLayer | attemptTraceLayer
)

// config gathers the options. It lives only while a transport is built or reconfigured, and each layer gets its own part.
type config struct {
	hosts hostSet

	policy     policy
	classifier classifier
	maxOutage  time.Duration
	fallbacks  map[string][]string

	limits        limitSettings
	names         billing.Names
	maxQueue      int
	maxWait       time.Duration
	stallTimeout  time.Duration
	store         Store
	storeRequired bool

	tracerProvider trace.TracerProvider
	meterProvider  metric.MeterProvider
	logger         *slog.Logger // nil for none
	alert          func(Alert)  // nil for none
	alertThreshold float64
}

func defaultConfig() *config {
	return &config{
		policy: policy{
			maxRetries:    noMaxRetries,
			backoff:       breaker.Backoff{First: time.Second, Longest: time.Minute},
			jitter:        newJitter(),
			maxRetryAfter: 2 * time.Minute,
		},
		fallbacks: map[string][]string{},
		limits:    limitSettings{byModel: map[string]Limits{}},
		names: billing.Names{
			Aliases:       map[string]string{},
			Organizations: map[string]string{},
			Limited:       new(billing.NameSet),
		},
		maxQueue:       quota.DefaultMaxQueue,
		tracerProvider: otel.GetTracerProvider(),
		meterProvider:  otel.GetMeterProvider(),
		alertThreshold: 0.8,
	}
}

func newConfig(opts []Option) (*config, error) {
	c := defaultConfig()
	err := c.apply(opts)
	return c, err
}

// apply changes c by opts, and returns an error for each one that is invalid.
func (c *config) apply(opts []Option) error {
	var errs []error
	for _, opt := range opts {
		if opt.apply == nil {
			continue
		}
		if err := opt.apply(c); err != nil {
			errs = append(errs, fmt.Errorf("mistralrate: %s: %w", opt.name, err))
		}
	}
	errs = append(errs, c.conflicts()...)
	return errors.Join(errs...)
}

// conflicts returns an error for each pair of options that are valid alone and not together.
func (c *config) conflicts() []error {
	var errs []error
	for alias, model := range c.names.Aliases {
		if _, chained := c.names.Aliases[model]; chained {
			errs = append(errs, fmt.Errorf("mistralrate: WithAliases: %q is both a model and an alias", model))
		}
		if _, limited := c.limits.byModel[alias]; limited {
			errs = append(errs, fmt.Errorf("mistralrate: WithModelLimits: %q is an alias; give the limits to %q", alias, model))
		}
	}
	if c.storeRequired && c.store == nil {
		errs = append(errs, errors.New("mistralrate: WithStoreRequired: there is no WithStore"))
	}
	return errs
}

// outage returns how long a call waits while nothing is served. No default
// is so short that it would cut off a Retry-After that the user allows.
func (c *config) outage() breaker.OutageBounds {
	twoRetryAfters := 2 * min(c.policy.maxRetryAfter, math.MaxInt64/4)
	bounds := breaker.OutageBounds{
		Longest:       c.maxOutage,
		RateLimited:   max(4*time.Minute, twoRetryAfters),
		NeverAnswered: max(20*time.Second, c.policy.backoff.Times(20)),
	}
	if bounds.Longest == 0 {
		bounds.Longest = max(10*time.Minute, twoRetryAfters)
	}
	return bounds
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
	if v == nil {
		return true
	}
	value := reflect.ValueOf(v)
	return value.Kind() == reflect.Pointer && value.IsNil()
}
