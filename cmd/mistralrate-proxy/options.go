package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/mistralrate/mistralrate"
)

// transportFlags gathers the flags that stand for the transport's options.
type transportFlags struct {
	given        []mistralrate.Option
	limits       mistralrate.Limits
	modelLimits  map[string]mistralrate.Limits
	classes      classes
	organization string
	callCeilings callCeilings
}

func (t *transportFlags) defineFlags(f flagSet) {
	t.callCeilings = callCeilings{maxRetries: defaultRetryCeiling}
	defineLimits(f, &t.limits)
	f.StringVar(&t.organization, "organization", "", "`name` under which all keys share their quotas")
	f.Func("monthly-budget", "`tokens` a month across all models and keys",
		option(t, whole[int64](0), mistralrate.WithMonthlyBudget))
	f.Func("max-queue", "`calls` that may wait for each model (default 50000, or fewer if memory is short)",
		option(t, whole(1), mistralrate.WithMaxQueue))
	f.Func("max-wait", "longest `time` in the queue, after which a call gets a 429",
		option(t, duration(0), t.withMaxWait))
	f.Func("max-retries", "most `times` that a call is sent again; without it, a call gets 3 to 30 attempts, and more in an outage",
		option(t, whole(0), t.withMaxRetries))
	f.Func("max-outage", "longest `time` that a call waits while the upstream refuses everything (default 10m)",
		option(t, duration(time.Millisecond), mistralrate.WithMaxOutage))
	f.Func("stall-timeout", "`time` after which a silent attempt is given up; a call that does not stream is silent until it is done",
		option(t, duration(0), mistralrate.WithStallTimeout))

	t.classes = classes{}
	t.classes.defineFlags(f)

	t.modelLimits = map[string]mistralrate.Limits{}
	f.perModel("model-limits", "one model's `ceilings`, in place of those for each model",
		"mistral-large-latest=requests-per-second:2,max-concurrent:4", t.addModelLimits)
	f.perModel("aliases", "other `names` and agents that draw on a model's quota",
		"mistral-small-latest=mistral-small-2506,ag_123", t.listOption(mistralrate.WithAliases))
	f.perModel("fallbacks", "`models` that answer a model's chats when it cannot",
		"mistral-large-latest=mistral-medium-latest,mistral-small-latest", t.listOption(mistralrate.WithFallbacks))
}

func (t *transportFlags) withMaxWait(d time.Duration) mistralrate.Option {
	t.callCeilings.maxWait = d
	return mistralrate.WithMaxWait(d)
}

func (t *transportFlags) withMaxRetries(n int) mistralrate.Option {
	t.callCeilings.maxRetries = n
	return mistralrate.WithMaxRetries(n)
}

// option passes an option only if its flag is given, so that the transport's own default applies.
func option[T any](t *transportFlags, parse parser[T], with func(T) mistralrate.Option) func(string) error {
	return func(text string) error {
		value, err := parse(text)
		if err != nil {
			return err
		}
		t.given = append(t.given, with(value))
		return nil
	}
}

func (t *transportFlags) listOption(with func(string, ...string) mistralrate.Option) func(string, []string) error {
	return func(model string, names []string) error {
		t.given = append(t.given, with(model, names...))
		return nil
	}
}

func (t *transportFlags) options() []mistralrate.Option {
	options := append([]mistralrate.Option{mistralrate.WithLimits(t.limits)}, t.given...)
	for model, l := range t.modelLimits {
		options = append(options, mistralrate.WithModelLimits(model, l))
	}
	if len(t.classes) > 0 {
		options = append(options, mistralrate.WithClassifier(t.classes.classify))
	}
	if t.organization != "" {
		options = append(options, mistralrate.WithOrganization(t.organization))
	}
	return options
}

func defineLimits(f flagSet, l *mistralrate.Limits) {
	bind(f, &l.RequestsPerSecond, rate, "requests-per-second", "ceiling on each model's `rate`; may be below 1")
	bind(f, &l.TokensPerMinute, whole[int64](0), "tokens-per-minute", "ceiling on each model's `tokens` in a minute")
	bind(f, &l.TokensPerMonth, whole[int64](0), "tokens-per-month", "ceiling on each model's `tokens` in a month")
	bind(f, &l.MaxConcurrent, whole(0), "max-concurrent", "ceiling on each model's `calls` in flight")
}

// addModelLimits reads items of the form NAME:VALUE, which are named as the flags are.
func (t *transportFlags) addModelLimits(model string, items []string) error {
	limits := t.modelLimits[model]
	f := newFlagSet()
	defineLimits(f, &limits)
	for _, item := range items {
		name, value, _ := strings.Cut(item, ":")
		name = strings.TrimSpace(name)
		if f.Lookup(name) == nil {
			return fmt.Errorf("%q: want requests-per-second, tokens-per-minute, tokens-per-month or max-concurrent, a colon and a number", item)
		}
		if err := f.Set(name, strings.TrimSpace(value)); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	t.modelLimits[model] = limits
	return nil
}
