package telemetry

import (
	"context"
	"log/slog"
	"sync/atomic"

	"golang.org/x/time/rate"
)

// A logger writes to the user's, if there is one.
type logger struct{ to *slog.Logger }

func (l logger) write(ctx context.Context, level slog.Level, message string, attrs ...slog.Attr) {
	if l.to != nil {
		l.to.LogAttrs(ctx, level, "mistralrate: "+message, attrs...)
	}
}

// A boundedLog writes ten warnings at once and then one a second. Each says how many were skipped before it.
type boundedLog struct {
	logger
	limiter *rate.Limiter
	skipped atomic.Int64
}

func newBoundedLog(l logger) *boundedLog {
	return &boundedLog{logger: l, limiter: rate.NewLimiter(1, 10)}
}

func (b *boundedLog) warn(ctx context.Context, message string, attrs ...slog.Attr) {
	if !b.limiter.Allow() {
		b.skipped.Add(1)
		return
	}
	if skipped := b.skipped.Swap(0); skipped > 0 {
		attrs = append(attrs, slog.Int64("skipped", skipped))
	}
	b.write(ctx, slog.LevelWarn, message, attrs...)
}
