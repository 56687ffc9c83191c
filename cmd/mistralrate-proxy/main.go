// Command mistralrate-proxy keeps clients in any language inside the Mistral AI
// API's rate limits. Point an SDK's server URL at it; run it with -help for more.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"github.com/redis/go-redis/v9"
)

func main() {
	c, err := parseFlags(os.Args[1:], os.Environ(), os.Stderr)
	if errors.Is(err, flag.ErrHelp) {
		return
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "mistralrate-proxy:", err)
		os.Exit(2)
	}
	if c.version {
		fmt.Println("mistralrate-proxy", version(), runtime.Version())
		return
	}
	logger := newLogger(c, os.Stderr)
	if err := run(c, logger); err != nil {
		logger.Error("mistralrate-proxy failed", "error", err)
		os.Exit(1)
	}
}

func newLogger(c *config, w io.Writer) *slog.Logger {
	options := &slog.HandlerOptions{Level: c.logLevel}
	if c.logFormat == "json" {
		return slog.New(slog.NewJSONHandler(w, options))
	}
	return slog.New(slog.NewTextHandler(w, options))
}

// version is the module's, or that of the commit that was built.
func version() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		return info.Main.Version
	}
	return "(unknown)"
}

// untilSignal returns a context that ends at the first SIGTERM or interrupt. A second one kills the process.
func untilSignal() (context.Context, context.CancelFunc) {
	signalled, restoreDefault := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	ctx, cancel := context.WithCancel(context.Background())
	context.AfterFunc(signalled, func() {
		restoreDefault() // This comes first, so that no signal during the drain is ignored.
		cancel()
	})
	return ctx, restoreDefault
}

func run(c *config, logger *slog.Logger) error {
	ctx, stop := untilSignal()
	defer stop()

	for _, name := range c.strayVariables {
		logger.Warn("ignoring a variable that matches no flag", "name", name)
	}
	redis.SetLogger(quiet{}) // The transport logs each outage once.
	flush, err := startTelemetry(ctx, logger)
	if err != nil {
		return err
	}
	defer flush()

	limitMemory(logger)
	var base http.RoundTripper = newWindowedBase(memoryForWindows())
	if c.demo {
		base = newDemoAPI()
	}
	h, err := newHandler(c, base, logger)
	if err != nil {
		return err
	}
	_ = h.transport.Flush(ctx) // This gives /stats the budget's spend. The transport logs a store's failure.
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", c.listen)
	if err != nil {
		return err
	}
	logger.Info("listening",
		"address", listener.Addr().String(),
		"upstream", c.upstream.String(),
		"version", version(),
		"memory_for_calls_mib", h.memory.limit>>20)
	if c.demo {
		go sendDemoTraffic(ctx, &http.Transport{}, localURL(listener.Addr().(*net.TCPAddr)), logger)
	}
	serveErr := h.serve(ctx, listener)
	flushErr := h.transport.Flush(context.Background())
	return errors.Join(serveErr, flushErr)
}

// localURL is where this machine reaches a listener.
func localURL(address *net.TCPAddr) string {
	if address.IP.IsUnspecified() {
		return fmt.Sprintf("http://127.0.0.1:%d", address.Port)
	}
	return "http://" + address.String()
}

// quiet is a logger for go-redis that drops everything.
type quiet struct{}

func (quiet) Printf(context.Context, string, ...any) {}
