package mistralrate

import (
	"context"
	"strings"

	"github.com/mistralrate/mistralrate/internal/wire"
)

// A Priority orders the calls that wait for one quota. A call passes those of
// lower priority, but never more than nine in a row pass a waiting call.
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
