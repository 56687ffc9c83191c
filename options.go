package mistralrate

import (
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/mistralrate/mistralrate/internal/billing"
)

// WithMaxQueue bounds the calls that may wait for one quota. The default is 50,000.
// A full queue refuses the last call of the lowest priority, from the tenant with most such calls.
func WithMaxQueue(calls int) Option {
	return Option{name: "WithMaxQueue", usedBy: throttleLayer, apply: func(c *config) error {
		c.maxQueue = calls
		return check(calls > 0, "%d is not positive", calls)
	}}
}

// WithMaxWait bounds the time that an attempt may spend in the queue. Zero,
// the default, lets it wait for as long as its context lives. An answer whose
// Retry-After is longer than the bound is returned at once.
func WithMaxWait(d time.Duration) Option {
	return Option{name: "WithMaxWait", usedBy: throttleLayer, apply: func(c *config) error {
		c.maxWait = d
		return check(d >= 0, "%v is negative", d)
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
	return Option{name: "WithOrganization", usedBy: throttleLayer, apply: func(c *config) error {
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
	return Option{name: "WithAliases", usedBy: retryLayer | throttleLayer, apply: func(c *config) error {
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
	return Option{name: "WithHosts", usedBy: everyLayer, apply: func(c *config) error {
		if c.hosts == nil {
			c.hosts = hostSet{}
		}
		for _, host := range hosts {
			u, err := url.Parse("//" + host)
			if err != nil || u.Host != host || u.Hostname() == "" {
				return fmt.Errorf("%q is not a host, such as api.mistral.ai", host)
			}
			c.hosts[strings.ToLower(host)] = true
		}
		return check(len(hosts) > 0, "no host is given")
	}}
}

// WithTracerProvider sets where spans go. The default is the global provider.
func WithTracerProvider(p trace.TracerProvider) Option {
	return Option{name: "WithTracerProvider", usedBy: everyLayer, apply: func(c *config) error {
		c.tracerProvider = p
		return check(!isNil(p), "the provider is nil")
	}}
}

// WithMeterProvider sets where metrics go. The default is the global provider.
func WithMeterProvider(p metric.MeterProvider) Option {
	return Option{name: "WithMeterProvider", usedBy: everyLayer, apply: func(c *config) error {
		c.meterProvider = p
		return check(!isNil(p), "the provider is nil")
	}}
}

// WithLogger has retries, failed calls, pauses, backlogs, refusals, learnt limits,
// alerts and a store's failures logged. By default, or if logger is nil, nothing is.
func WithLogger(logger *slog.Logger) Option {
	return Option{name: "WithLogger", usedBy: everyLayer, apply: func(c *config) error {
		c.logger = logger
		return nil
	}}
}
