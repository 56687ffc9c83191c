package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net/url"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/filestore"
	"github.com/mistralrate/mistralrate/redisstore"
)

const usage = `mistralrate-proxy keeps any client inside the Mistral AI API's rate limits.
It learns them from the API's answers, so no flag is needed. It holds no key.

Example:
  mistralrate-proxy &
  curl http://127.0.0.1:8787/v1/chat/completions \
    -H "Authorization: Bearer $MISTRAL_API_KEY" -H "Content-Type: application/json" \
    -d '{"model":"mistral-small-latest","messages":[{"role":"user","content":"Hi"}]}'

To try it without a key, run mistralrate-proxy -demo.

The proxy itself answers /healthz, /readyz, /metrics and /stats, which is a live
page in a browser. The request header Mistralrate-Priority is high, normal or
low, and Mistralrate-Tenant names the user whose fair share a call draws on.
Mistralrate-Max-Retries and Mistralrate-Max-Wait lower those flags for one call.
To export traces and metrics, set OTEL_EXPORTER_OTLP_ENDPOINT.

Each flag can also come from the environment: -monthly-budget is
MISTRALRATE_MONTHLY_BUDGET. The command line wins.

Flags (a ceiling, budget or wait of 0 is none):
`

const defaultPrefix = "mistralrate:"

// config is what the flags and the environment ask for.
type config struct {
	version        bool
	demo           bool
	listen         string
	upstream       *url.URL
	allowedHosts   []string
	logFormat      string
	logLevel       slog.Level
	options        []mistralrate.Option
	callCeilings   callCeilings
	strayVariables []string // have the prefix, and match no flag

	store         mistralrate.Store // nil for none
	storeKind     string
	storeRequired bool

	memoryMiB         int64
	diskMiB           int64
	callerTimeout     time.Duration
	socketGrace       time.Duration
	keepAlive         string
	keepAliveInterval time.Duration
}

// addresses are checked after parsing, since the flag package would echo a password in a bad one.
type addresses struct {
	upstream    string
	redis       string
	redisPrefix string
	state       string
}

func parseFlags(args, environ []string, help io.Writer) (*config, error) {
	c := &config{
		listen:            "127.0.0.1:8787",
		logFormat:         "text",
		memoryMiB:         512,
		diskMiB:           4096,
		callerTimeout:     time.Minute,
		socketGrace:       20 * time.Second,
		keepAlive:         keepKnown,
		keepAliveInterval: 5 * time.Second,
	}
	var a addresses
	var transport transportFlags
	f := newFlagSet()
	c.defineFlags(f, &a)
	transport.defineFlags(f)

	err := f.Parse(args)
	switch {
	case errors.Is(err, flag.ErrHelp):
		_, _ = io.WriteString(help, usage)
		f.SetOutput(help)
		f.PrintDefaults()
		return nil, err
	case err != nil:
		return nil, fmt.Errorf("%w; see -help", err)
	case f.NArg() > 0:
		return nil, errors.New("it takes flags and no other arguments; see -help")
	case c.version:
		return c, nil
	}
	c.strayVariables, err = f.readEnvironment(environ)
	if err != nil {
		return nil, err
	}

	if c.demo {
		// Its fake spend must not reach a real budget, and nobody should take its answers for an upstream's.
		if f.given("upstream") || a.redis != "" || a.state != "" {
			return nil, errors.New("-demo has a fake API and keeps nothing: leave out -upstream, -redis and -state, and their variables")
		}
		a.upstream = demoUpstream
		transport.organization = cmp.Or(transport.organization, "demo")
	}
	c.options = transport.options()
	c.callCeilings = transport.callCeilings
	c.upstream, err = parseUpstream(a.upstream)
	if err != nil {
		return nil, err
	}
	if err := c.openStore(a); err != nil {
		return nil, err
	}
	return c, nil
}

// defineFlags adds the flags of the proxy itself.
func (c *config) defineFlags(f flagSet, a *addresses) {
	f.toggle(&c.version, "version", "print the version and exit")
	f.toggle(&c.demo, "demo", "serve a fake API, with some traffic, so that the page can be tried without a key")
	bind(f, &c.listen, hostPort, "listen", "`address` to serve on")
	f.StringVar(&a.upstream, "upstream", "https://api.mistral.ai", "`URL` that every call goes to")
	f.list("allowed-hosts",
		"other `names` under which /stats and /metrics answer, as in proxy.internal,host.docker.internal", c.allowHost)
	bind(f, &c.logFormat, oneOf("text", "json"), "log-format", "`format` of the log: text or json")
	bind(f, &c.logLevel, logLevel, "log-level",
		"lowest `level` that is logged: debug, which has a line for each call, info, warn or error (default info)")

	f.StringVar(&a.state, "state", "", "`directory` that keeps quotas across restarts, and shares them on this machine")
	f.StringVar(&a.redis, "redis", "", "`URL` of a Redis that shares quotas among proxies, as in redis://127.0.0.1:6379/0")
	f.StringVar(&a.redisPrefix, "redis-prefix", defaultPrefix, "start of every Redis key")
	f.toggle(&c.storeRequired, "store-required", "refuse calls, and fail /readyz, while the store is down")
	f.toggle(&c.storeRequired, "redis-required", "the same as -store-required")

	bind(f, &c.memoryMiB, mebibytes(1), "max-buffered-mib",
		"memory for the request bodies of all calls, in `MiB`")
	bind(f, &c.diskMiB, mebibytes(0), "max-disk-mib",
		"room in $TMPDIR for request bodies over 8 MiB, in `MiB`")
	bind(f, &c.callerTimeout, duration(time.Millisecond), "caller-timeout",
		"`time` after which a caller that stalls in sending or reading is cut off")
	bind(f, &c.socketGrace, duration(0), "websocket-grace",
		"`time` that open WebSockets get to finish when the proxy stops; 0 cuts them")
	bind(f, &c.keepAlive, oneOf(keepKnown, keepAll, keepNone), "keep-alive",
		"`clients` that get 102 Processing while they wait: known, all or none")
	bind(f, &c.keepAliveInterval, duration(time.Millisecond), "keep-alive-interval",
		"`time` between two 102 Processing")
}

func (c *config) allowHost(text string) error {
	name, err := allowedHost(text)
	if err != nil {
		return err
	}
	c.allowedHosts = append(c.allowedHosts, name)
	return nil
}

var errBadUpstream = errors.New("-upstream must be an http or https URL with no user or query, such as https://api.mistral.ai")

func parseUpstream(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil {
		return nil, errBadUpstream
	}
	isHTTP := u.Scheme == "http" || u.Scheme == "https"
	hasExtras := u.User != nil || u.RawQuery != ""
	if !isHTTP || u.Host == "" || hasExtras {
		return nil, errBadUpstream
	}
	return u, nil
}

// openStore opens the store that the flags name, if any, and adds its options.
func (c *config) openStore(a addresses) error {
	switch {
	case a.redis != "" && a.state != "":
		return errors.New("-redis and -state are two stores: give one")
	case a.redis != "":
		options, err := redis.ParseURL(a.redis)
		if err != nil {
			return errors.New("-redis must be a URL such as redis://:password@127.0.0.1:6379/0")
		}
		store := redisstore.New(redis.NewClient(options))
		store.Prefix = a.redisPrefix
		c.store = store
		c.storeKind = "redis"
	case a.redisPrefix != defaultPrefix:
		return errors.New("-redis-prefix needs -redis")
	case a.state != "":
		store, err := filestore.New(a.state)
		if err != nil {
			return fmt.Errorf("-state must be a directory that can be written: %w", err)
		}
		c.store = store
		c.storeKind = "directory"
	case c.storeRequired:
		return errors.New("-store-required and -redis-required need -redis or -state")
	default:
		return nil
	}
	c.options = append(c.options, mistralrate.WithStore(c.store))
	if c.storeRequired {
		c.options = append(c.options, mistralrate.WithStoreRequired())
	}
	return nil
}
