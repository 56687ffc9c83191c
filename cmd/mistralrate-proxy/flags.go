package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"net/url"

	"github.com/redis/go-redis/v9"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/redisstore"
)

const usage = `mistralrate-proxy keeps any client inside the Mistral AI API's rate limits.
It learns them from the API's answers, so no flag is needed. It holds no key.

Example:
  mistralrate-proxy &
  curl http://127.0.0.1:8787/v1/chat/completions \
    -H "Authorization: Bearer $MISTRAL_API_KEY" -H "Content-Type: application/json" \
    -d '{"model":"mistral-small-latest","messages":[{"role":"user","content":"Hi"}]}'

GET /healthz and GET /stats are answered by the proxy itself. The request header
Mistralrate-Priority is high, normal or low. To export traces and metrics, set
OTEL_EXPORTER_OTLP_ENDPOINT.

Flags (a ceiling, budget or wait of 0 is none):
`

const defaultPrefix = "mistralrate:"

type config struct {
	listen      string
	upstream    *url.URL
	maxBuffered int64
	options     []mistralrate.Option
}

func parseFlags(args []string, help io.Writer) (config, error) {
	var (
		c      config
		limits mistralrate.Limits
	)
	flags := flag.NewFlagSet("mistralrate-proxy", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.StringVar(&c.listen, "listen", "127.0.0.1:8787", "`address` to serve on")
	upstream := flags.String("upstream", "https://api.mistral.ai", "`URL` that every call goes to")
	flags.Float64Var(&limits.RequestsPerSecond, "requests-per-second", 0, "ceiling for each model; may be below 1")
	flags.Int64Var(&limits.TokensPerMinute, "tokens-per-minute", 0, "ceiling for each model")
	flags.Int64Var(&limits.TokensPerMonth, "tokens-per-month", 0, "ceiling for each model")
	flags.IntVar(&limits.MaxConcurrent, "max-concurrent", 0, "calls in flight for each model")
	budget := flags.Int64("monthly-budget", 0, "`tokens` a month across all models and keys")
	organization := flags.String("organization", "", "`name` under which all keys share their quotas")
	retries := flags.Int("max-retries", 5, "times that a call may be sent again")
	maxWait := flags.Duration("max-wait", 0, "longest wait in the queue, after which a call gets a 429")
	maxQueue := flags.Int("max-queue", 50_000, "calls that may wait for each model")
	buffered := flags.Int64("max-buffered-mib", 512, "memory for the request bodies of all calls, in MiB")
	redisURL := flags.String("redis", "", "`URL` of a Redis that shares quotas among proxies, as in redis://127.0.0.1:6379/0")
	redisPrefix := flags.String("redis-prefix", defaultPrefix, "start of every Redis key")
	redisRequired := flags.Bool("redis-required", false, "refuse calls while Redis is down")

	switch err := flags.Parse(args); {
	case errors.Is(err, flag.ErrHelp):
		_, _ = io.WriteString(help, usage)
		flags.SetOutput(help)
		flags.PrintDefaults()
		return c, err
	case err != nil:
		return c, fmt.Errorf("%w; see -help", err)
	case flags.NArg() > 0:
		return c, errors.New("it takes flags and no other arguments; see -help")
	case (*redisRequired || *redisPrefix != defaultPrefix) && *redisURL == "":
		return c, errors.New("-redis-required and -redis-prefix need -redis")
	case !(limits.RequestsPerSecond >= 0) || min(limits.TokensPerMinute, limits.TokensPerMonth, int64(limits.MaxConcurrent), *budget, int64(*retries), int64(*maxWait)) < 0:
		return c, errors.New("no ceiling, -monthly-budget, -max-retries or -max-wait may be negative")
	case *maxQueue < 1:
		return c, fmt.Errorf("-max-queue %d is not positive", *maxQueue)
	case *buffered < 1 || *buffered > 1<<30:
		return c, fmt.Errorf("-max-buffered-mib %d is out of range", *buffered)
	}

	// The URLs are not echoed, since they may hold passwords.
	u, err := url.Parse(*upstream)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || u.RawQuery != "" {
		return c, errors.New("-upstream must be an http or https URL with no user or query, such as https://api.mistral.ai")
	}
	c.upstream, c.maxBuffered = u, *buffered<<20
	c.options = []mistralrate.Option{
		mistralrate.WithLimits(limits), mistralrate.WithMonthlyBudget(*budget),
		mistralrate.WithMaxRetries(*retries), mistralrate.WithMaxWait(*maxWait), mistralrate.WithMaxQueue(*maxQueue),
	}
	if *organization != "" {
		c.options = append(c.options, mistralrate.WithOrganization(*organization))
	}
	if *redisURL != "" {
		redisOptions, err := redis.ParseURL(*redisURL)
		if err != nil {
			return c, errors.New("-redis must be a URL such as redis://:password@127.0.0.1:6379/0")
		}
		store := redisstore.New(redis.NewClient(redisOptions))
		store.Prefix = *redisPrefix
		c.options = append(c.options, mistralrate.WithStore(store))
	}
	if *redisRequired {
		c.options = append(c.options, mistralrate.WithStoreRequired())
	}
	return c, nil
}
