package quota

import (
	"cmp"
	"context"
	"fmt"
	"time"
)

// syncing returns a channel that is closed when the syncs asked for so far have ended, or nil.
func (k *link) syncing() <-chan struct{} {
	if k.next != nil {
		return k.next
	}
	return k.running
}

// awaitSync waits for the syncs that are under way, unless the store is failing.
func (g *Gate) awaitSync() {
	g.mu.Lock()
	done, failing := g.link.syncing(), g.link.err != nil
	g.mu.Unlock()
	if done != nil && !failing {
		<-done
	}
}

// handOver syncs now if the store lacks any spend, and returns what it then still lacks.
func (g *Gate) handOver(ctx context.Context) (int64, error) {
	k := g.link
	for tries := 0; ; tries++ {
		g.mu.Lock()
		owed, err := k.spent.Tokens-k.acked.Tokens, k.err
		// The first wait may be for a sync that began before the spend.
		if owed <= 0 || tries == 2 || ctx.Err() != nil {
			g.mu.Unlock()
			return max(0, owed), cmp.Or(ctx.Err(), err)
		}
		k.failedAt = time.Time{}
		g.share()
		done := k.syncing()
		g.mu.Unlock()
		select {
		case <-done:
		case <-ctx.Done():
		}
	}
}

// Flush hands every gate's spend to the store.
func (r *Registry) Flush(ctx context.Context) error {
	if r.Store == nil {
		return nil
	}
	gates := r.all()
	if r.budget != nil {
		gates = append(gates, r.budget)
	}
	for _, g := range gates {
		if owed, err := g.handOver(ctx); owed > 0 && err != nil {
			return fmt.Errorf("the store lacks at least %d tokens of spend: %w", owed, err)
		}
	}
	return nil
}
