package mistralrate

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/mistralrate/mistralrate/internal/quota"
)

// This file holds every line that WithLogger writes.

func (c *config) log(ctx context.Context, level slog.Level, message string, attrs ...slog.Attr) {
	if c.logger != nil {
		c.logger.LogAttrs(ctx, level, "mistralrate: "+message, attrs...)
	}
}

func (c *config) notify(n quota.Notice) {
	ctx, model, l := context.Background(), slog.String("model", n.Model), n.Level
	limit := []slog.Attr{
		model, slog.String("resource", l.Resource), slog.String("window", l.Window), slog.Float64("limit", l.Limit), slog.Float64("remaining", l.Remaining),
	}
	switch cause := slog.String("cause", string(n.Cause)); n.Change {
	case quota.Learnt:
		c.log(ctx, slog.LevelInfo, "limit learnt", limit...)
	case quota.Crossed:
		c.log(ctx, slog.LevelWarn, "limit nearly spent", limit...)
		if c.alert != nil {
			c.alert(Alert{Model: n.Model, Host: n.Host, Account: n.Account, Limit: limitStats(l)})
		}
	case quota.Paused:
		c.log(ctx, slog.LevelWarn, "quota paused", model, cause, slog.String("answer", n.Answer), slog.Duration("wait", n.Wait))
	case quota.Resumed:
		c.log(ctx, slog.LevelInfo, "quota resumed", model, cause)
	}
}

func (c *config) logRetry(ctx context.Context, model, cause string, retry int, backoff time.Duration) {
	c.log(ctx, slog.LevelInfo, "retrying", slog.String("model", model), slog.String("cause", cause), slog.Int("retry", retry), slog.Duration("backoff", backoff))
}

func (c *config) logStore(err error) {
	if err == nil {
		c.log(context.Background(), slog.LevelInfo, "the store is back, and quotas are shared again")
		return
	}
	c.log(context.Background(), slog.LevelError, "the store failed, and quotas are not shared", slog.Any("error", err), slog.Bool("refusing", c.storeRequired))
}

// reportUnsent tells of an attempt that was refused, or whose caller left the queue.
func (c *config) reportUnsent(ctx context.Context, model string, lease *quota.Lease, err error, movable bool) {
	if refused, ok := errors.AsType[*RefusedError](err); ok && !movable {
		c.metrics.countRefusal(ctx, model, string(refused.Reason))
		c.refusalLog.write(ctx, c, "call refused", slog.String("model", model), slog.String("reason", string(refused.Reason)), slog.Any("error", err))
	} else if !ok && ctx.Err() != nil && lease.Waited > 0 {
		c.leaverLog.write(ctx, c, "caller left the queue", slog.String("model", model), slog.String("waiting_for", lease.Limit), slog.Duration("waited", lease.Waited))
	}
}

func (c *config) reportFallback(ctx context.Context, from, to, why string) {
	c.traceFallback(ctx, to, why)
	c.metrics.countFallback(ctx, from, to, why)
	c.fallbackLog.write(ctx, c, "falling back", slog.String("model", from), slog.String("to", to), slog.String("reason", why))
}

// A boundedLog writes ten warnings at once and then one a second. Each says how many were skipped before it.
type boundedLog struct {
	limiter *rate.Limiter
	skipped atomic.Int64
}

func newBoundedLog() *boundedLog { return &boundedLog{limiter: rate.NewLimiter(1, 10)} }

func (b *boundedLog) write(ctx context.Context, c *config, message string, attrs ...slog.Attr) {
	if !b.limiter.Allow() {
		b.skipped.Add(1)
		return
	}
	if skipped := b.skipped.Swap(0); skipped > 0 {
		attrs = append(attrs, slog.Int64("skipped", skipped))
	}
	c.log(ctx, slog.LevelWarn, message, attrs...)
}
