package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"net/url"
	"time"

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

// settings are the flags as they were given.
type settings struct {
	listen, upstream, organization string
	limits                         mistralrate.Limits
	budget, bufferedMiB            int64
	retries, maxQueue              int
	maxWait                        time.Duration
	redis, redisPrefix             string
	redisRequired                  bool
}

func (s *settings) flags() *flag.FlagSet {
	f := flag.NewFlagSet("mistralrate-proxy", flag.ContinueOnError)
	f.SetOutput(io.Discard)
	f.StringVar(&s.listen, "listen", "127.0.0.1:8787", "`address` to serve on")
	f.StringVar(&s.upstream, "upstream", "https://api.mistral.ai", "`URL` that every call goes to")
	f.Float64Var(&s.limits.RequestsPerSecond, "requests-per-second", 0, "ceiling for each model; may be below 1")
	f.Int64Var(&s.limits.TokensPerMinute, "tokens-per-minute", 0, "ceiling for each model")
	f.Int64Var(&s.limits.TokensPerMonth, "tokens-per-month", 0, "ceiling for each model")
	f.IntVar(&s.limits.MaxConcurrent, "max-concurrent", 0, "ceiling on the calls in flight for each model")
	f.Int64Var(&s.budget, "monthly-budget", 0, "`tokens` a month across all models and keys")
	f.StringVar(&s.organization, "organization", "", "`name` under which all keys share their quotas")
	f.IntVar(&s.retries, "max-retries", 5, "times that a call may be sent again")
	f.DurationVar(&s.maxWait, "max-wait", 0, "longest wait in the queue, after which a call gets a 429")
	f.IntVar(&s.maxQueue, "max-queue", 50_000, "calls that may wait for each model")
	f.Int64Var(&s.bufferedMiB, "max-buffered-mib", 512, "memory for the request bodies of all calls, in MiB")
	f.StringVar(&s.redis, "redis", "", "`URL` of a Redis that shares quotas among proxies, as in redis://127.0.0.1:6379/0")
	f.StringVar(&s.redisPrefix, "redis-prefix", defaultPrefix, "start of every Redis key")
	f.BoolVar(&s.redisRequired, "redis-required", false, "refuse calls while Redis is down")
	return f
}

func parseFlags(args []string, help io.Writer) (config, error) {
	var s settings
	flags := s.flags()
	switch err := flags.Parse(args); {
	case errors.Is(err, flag.ErrHelp):
		_, _ = io.WriteString(help, usage)
		flags.SetOutput(help)
		flags.PrintDefaults()
		return config{}, err
	case err != nil:
		return config{}, fmt.Errorf("%w; see -help", err)
	case flags.NArg() > 0:
		return config{}, errors.New("it takes flags and no other arguments; see -help")
	}
	if err := s.validate(); err != nil {
		return config{}, err
	}
	return s.config()
}

func (s *settings) validate() error {
	l := s.limits
	switch {
	case (s.redisRequired || s.redisPrefix != defaultPrefix) && s.redis == "":
		return errors.New("-redis-required and -redis-prefix need -redis")
	case l.RequestsPerSecond < 0 || min(l.TokensPerMinute, l.TokensPerMonth, int64(l.MaxConcurrent), s.budget, int64(s.retries), int64(s.maxWait)) < 0:
		return errors.New("no ceiling, -monthly-budget, -max-retries or -max-wait may be negative")
	case s.maxQueue < 1:
		return fmt.Errorf("-max-queue %d is not positive", s.maxQueue)
	case s.bufferedMiB < 1 || s.bufferedMiB > 1<<30:
		return fmt.Errorf("-max-buffered-mib %d is out of range", s.bufferedMiB)
	}
	return nil
}

// config does not echo a bad URL, since it may hold a password.
func (s *settings) config() (config, error) {
	u, err := url.Parse(s.upstream)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || u.RawQuery != "" {
		return config{}, errors.New("-upstream must be an http or https URL with no user or query, such as https://api.mistral.ai")
	}
	options := []mistralrate.Option{
		mistralrate.WithLimits(s.limits), mistralrate.WithMonthlyBudget(s.budget),
		mistralrate.WithMaxRetries(s.retries), mistralrate.WithMaxWait(s.maxWait), mistralrate.WithMaxQueue(s.maxQueue),
	}
	if s.organization != "" {
		options = append(options, mistralrate.WithOrganization(s.organization))
	}
	if s.redis != "" {
		redisOptions, err := redis.ParseURL(s.redis)
		if err != nil {
			return config{}, errors.New("-redis must be a URL such as redis://:password@127.0.0.1:6379/0")
		}
		store := redisstore.New(redis.NewClient(redisOptions))
		store.Prefix = s.redisPrefix
		options = append(options, mistralrate.WithStore(store))
	}
	if s.redisRequired {
		options = append(options, mistralrate.WithStoreRequired())
	}
	return config{s.listen, u, s.bufferedMiB << 20, options}, nil
}
