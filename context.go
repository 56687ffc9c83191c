package mistralrate

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/mistralrate/mistralrate/internal/wire"
)

// A Priority orders the calls that wait for one quota. A call passes those of
// lower priority, but never more than nine in a row pass a waiting call.
//
// Calls also leave room for those of higher priority, so that those seldom wait at all. A low
// priority always does: it sends half of a limit at once, and spreads the rest over the window.
// A normal priority does so for ten minutes after a call of high priority has arrived.
type Priority int

// The priorities. A call has PriorityNormal unless its context says otherwise.
const (
	PriorityLow    Priority = -1
	PriorityNormal Priority = 0
	PriorityHigh   Priority = 1
)

type priorityKey struct{}

// ContextWithPriority returns a context whose calls queue at p.
func ContextWithPriority(ctx context.Context, p Priority) context.Context {
	return context.WithValue(ctx, priorityKey{}, p)
}

func laneOf(ctx context.Context) int {
	p, _ := ctx.Value(priorityKey{}).(Priority)
	return int(PriorityHigh - max(PriorityLow, min(p, PriorityHigh)))
}

type tenantKey struct{}

// ContextWithTenant returns a context whose calls belong to the tenant called name.
//
// Within a priority, the tenants who are waiting share a quota evenly, measured in
// whatever limits it. A tenant who is alone gets all of it. Calls with no tenant, or
// with an empty name, are one tenant. Shares are kept within a [Transport], not in a [Store].
//
// The name appears in [Stats] and on spans. Only its first 256 bytes count.
func ContextWithTenant(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, tenantKey{}, strings.Clone(wire.CleanName(name)))
}

func tenantOf(ctx context.Context) string {
	name, _ := ctx.Value(tenantKey{}).(string)
	return name
}

type maxRetriesKey struct{}

// ContextWithMaxRetries returns a context whose calls have n in place of the
// transport's [WithMaxRetries]. A negative n fails each call with an error.
func ContextWithMaxRetries(ctx context.Context, n int) context.Context {
	return context.WithValue(ctx, maxRetriesKey{}, min(n, noMaxRetries-1))
}

func maxRetriesOf(ctx context.Context) (n int, ok bool) {
	n, ok = ctx.Value(maxRetriesKey{}).(int)
	return n, ok
}

type maxWaitKey struct{}

// ContextWithMaxWait returns a context whose calls have d in place of the transport's
// [WithMaxWait]. Zero is no bound, as it is there. A negative d fails each call with an error.
func ContextWithMaxWait(ctx context.Context, d time.Duration) context.Context {
	return context.WithValue(ctx, maxWaitKey{}, d)
}

func maxWaitOf(ctx context.Context) (d time.Duration, ok bool) {
	d, ok = ctx.Value(maxWaitKey{}).(time.Duration)
	return d, ok
}

// checkCallSettings returns an error if ctx has a setting that is invalid.
func checkCallSettings(ctx context.Context) error {
	if n, _ := maxRetriesOf(ctx); n < 0 {
		return fmt.Errorf("mistralrate: ContextWithMaxRetries: %d is negative", n)
	}
	if d, _ := maxWaitOf(ctx); d < 0 {
		return fmt.Errorf("mistralrate: ContextWithMaxWait: %v is negative", d)
	}
	return nil
}
