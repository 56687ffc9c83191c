package mistralrate

import "context"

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
