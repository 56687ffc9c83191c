//go:build unix

package storetest_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/internal/storetest"
)

// mixedPriorities has a backlog of low priority on today's code, and one of normal priority on a release.
// A release that knows no priorities yields to the longer wait, so each could wait for the other.
func mixedPriorities(t *testing.T, d *deployment) {
	const each = 40
	released, current := d.startReleased(t), d.startCurrent(t)
	// The calls need four seconds. The deadline only ends a deadlock.
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	background := mistralrate.ContextWithPriority(ctx, mistralrate.PriorityLow)

	var calls sync.WaitGroup
	call := func(ctx context.Context, m member) {
		_, err := storetest.Call(ctx, m)
		assert.NoError(t, err)
	}
	for range each {
		calls.Go(func() { call(background, current) })
		calls.Go(func() { call(ctx, released) })
	}
	calls.Wait()
	assert.Len(t, d.arrived(), 2*each)
	released.stop()
	current.stop()
}
