// Command mistralrate-proxy keeps clients in any language inside the Mistral AI
// API's rate limits. Point an SDK's server URL at it; run it with -help for more.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mistralrate/mistralrate"
)

func main() {
	c, err := parseFlags(os.Args[1:], os.Stderr)
	if errors.Is(err, flag.ErrHelp) {
		return
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "mistralrate-proxy:", err)
		os.Exit(2)
	}
	if err := run(c, slog.New(slog.NewTextHandler(os.Stderr, nil))); err != nil {
		fmt.Fprintln(os.Stderr, "mistralrate-proxy:", err)
		os.Exit(1)
	}
}

func run(c config, logger *slog.Logger) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	defer stop()
	flush, err := startTelemetry(ctx)
	if err != nil {
		return err
	}
	defer flush(logger)

	redis.SetLogger(quiet{}) // the transport logs each outage once
	base := http.DefaultTransport.(*http.Transport).Clone()
	base.MaxIdleConnsPerHost = base.MaxIdleConns // there is only one host
	transport := mistralrate.NewTransport(base, append(c.options, mistralrate.WithLogger(logger))...)
	if err := transport.Err(); err != nil {
		return err
	}

	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", c.listen)
	if err != nil {
		return err
	}
	server := &http.Server{
		Handler:           newHandler(c.upstream, transport, c.maxBuffered, logger),
		ReadHeaderTimeout: 10 * time.Second,
		MaxHeaderBytes:    64 << 10,
		IdleTimeout:       2 * time.Minute,
		ErrorLog:          slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	logger.Info("listening", "address", listener.Addr().String(), "upstream", c.upstream.String())

	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	stop()
	logger.Info("finishing the calls under way; signal again to stop now")
	return errors.Join(server.Shutdown(context.Background()), transport.Flush(context.Background()))
}

type quiet struct{}

func (quiet) Printf(context.Context, string, ...any) {}
