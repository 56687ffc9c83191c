// Package telemetry holds every log line, metric and attribute name that the transport writes.
package telemetry

import (
	"context"
	"log/slog"
	"net/http"
	"time"

	"go.opentelemetry.io/otel/metric"

	"github.com/mistralrate/mistralrate/internal/quota"
)

// A Recorder tells the user's logger and meters of what happens to calls and quotas.
type Recorder struct {
	*metrics
	log logger

	// Each kind of warning about single calls has a bound of its own.
	failures  *boundedLog
	refusals  *boundedLog
	leavers   *boundedLog
	fallbacks *boundedLog
}

// NewRecorder returns a recorder that logs nothing if to is nil.
func NewRecorder(provider metric.MeterProvider, to *slog.Logger) *Recorder {
	log := logger{to: to}
	return &Recorder{
		metrics:   newMetrics(provider),
		log:       log,
		failures:  newBoundedLog(log),
		refusals:  newBoundedLog(log),
		leavers:   newBoundedLog(log),
		fallbacks: newBoundedLog(log),
	}
}

// Queued records an attempt's time in the queue, be it none.
func (r *Recorder) Queued(ctx context.Context, model string, lane int, waited time.Duration) {
	if r.queueWait.Enabled(ctx) {
		r.queueWait.Record(ctx, waited.Seconds(), metric.WithAttributes(r.labels.of(keyModel, model), priorities[lane]))
	}
}

// RateLimited counts a 429.
func (r *Recorder) RateLimited(ctx context.Context, model, cause string) {
	r.rateLimited.Add(ctx, 1, metric.WithAttributes(r.labels.of(keyModel, model), keyCause.String(cause)))
}

// Retry tells of a call that is to be sent again.
func (r *Recorder) Retry(ctx context.Context, model, cause string, retry int, backoff time.Duration) {
	r.retries.Add(ctx, 1, metric.WithAttributes(r.labels.of(keyModel, model), keyCause.String(cause)))
	r.log.write(ctx, slog.LevelInfo, "retrying",
		slog.String("model", model), slog.String("cause", cause), slog.Int("retry", retry), slog.Duration("backoff", backoff))
}

// Moved tells of an attempt that goes to a fallback model.
func (r *Recorder) Moved(ctx context.Context, from, to, reason string) {
	r.moves.Add(ctx, 1, metric.WithAttributes(r.labels.of(keyModel, from), r.labels.of(KeyFallback, to), KeyReason.String(reason)))
	r.fallbacks.warn(ctx, "falling back", slog.String("model", from), slog.String("to", to), slog.String("reason", reason))
}

// Refused tells of an attempt that was not sent.
func (r *Recorder) Refused(ctx context.Context, model, reason string, err error) {
	r.refused.Add(ctx, 1, metric.WithAttributes(r.labels.of(keyModel, model), KeyReason.String(reason)))
	r.refusals.warn(ctx, "call refused", slog.String("model", model), slog.String("reason", reason), slog.Any("error", err))
}

// Left tells of a caller who gave up in the queue.
func (r *Recorder) Left(ctx context.Context, model string, wait quota.Wait) {
	r.leavers.warn(ctx, "caller left the queue",
		slog.String("model", model), slog.String("waiting_for", wait.Limit), slog.Duration("waited", wait.Took))
}

// A SentCall is what the log says of a call if it fails. It is taken before the caller can change the response.
type SentCall struct {
	model         string
	attempts      int
	status        int // zero if no response came
	correlationID string
}

// NewSentCall takes a call's last response, which is nil if there was none.
func NewSentCall(model string, attempts int, resp *http.Response) SentCall {
	call := SentCall{model: model, attempts: attempts}
	if resp != nil {
		call.status = resp.StatusCode
		call.correlationID = correlationID(resp)
	}
	return call
}

// Failed tells of a call that has ended in a failure. The metric gets errorType, and the log gets description.
func (r *Recorder) Failed(ctx context.Context, call SentCall, errorType, description string) {
	r.failed.Add(ctx, 1, metric.WithAttributes(r.labels.of(keyModel, call.model), r.labels.of(KeyErrorType, errorType)))
	attrs := []slog.Attr{slog.String("model", call.model), slog.String("error", description), slog.Int("attempts", call.attempts)}
	if call.status != 0 {
		attrs = append(attrs, slog.Int("status", call.status))
	}
	if call.correlationID != "" {
		attrs = append(attrs, slog.String("correlation_id", call.correlationID))
	}
	r.failures.warn(ctx, "call failed", attrs...)
}

// Notice logs a change in a quota.
func (r *Recorder) Notice(n quota.Notice) {
	ctx := context.Background()
	model := slog.String("model", n.Model)
	cause := slog.String("cause", string(n.Cause))
	limit := []slog.Attr{
		model,
		slog.String("resource", n.Level.Resource),
		slog.String("window", n.Level.Window),
		slog.Float64("limit", n.Level.Limit),
		slog.Float64("remaining", n.Level.Remaining),
	}
	switch n.Change {
	case quota.Learnt:
		r.log.write(ctx, slog.LevelInfo, "limit learnt", limit...)
	case quota.Crossed:
		r.log.write(ctx, slog.LevelWarn, "limit nearly spent", limit...)
	case quota.Paused:
		r.log.write(ctx, slog.LevelWarn, "quota paused", model, cause, slog.String("answer", n.Answer), slog.Duration("wait", n.Wait))
	case quota.Resumed:
		r.log.write(ctx, slog.LevelInfo, "quota resumed", model, cause)
	case quota.Backlog:
		r.log.write(ctx, slog.LevelInfo, "backlog",
			model, slog.Int("queued", n.Queued), slog.String("waiting_for", n.Limit), slog.Duration("expected_wait", n.Wait.Round(time.Second)))
	}
}

// StoreChanged logs that the store has failed with err, or is back if err is nil.
func (r *Recorder) StoreChanged(err error, refusing bool) {
	if err == nil {
		r.log.write(context.Background(), slog.LevelInfo, "the store is back, and quotas are shared again")
		return
	}
	r.log.write(context.Background(), slog.LevelError, "the store failed, and quotas are not shared",
		slog.Any("error", err), slog.Bool("refusing", refusing))
}

// SetAside logs that the store has moved a damaged value away.
func (r *Recorder) SetAside(err error) {
	r.log.write(context.Background(), slog.LevelError, "a stored quota was damaged, and starts afresh", slog.Any("error", err))
}
