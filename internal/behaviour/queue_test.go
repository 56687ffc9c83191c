package behaviour_test

import (
	"context"
	"fmt"
	"math"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/mistralrate/mistralrate"
)

var oneASecond = mistralrate.Limits{RequestsPerSecond: 1}

// enqueue starts a call for each context, in order, with its index as its text.
func enqueue(transport *mistralrate.Transport, contexts []context.Context) *sync.WaitGroup {
	var calls sync.WaitGroup
	for i, ctx := range contexts {
		calls.Go(func() { do(transport, post(ctx, chatURL, chatBody("m", fmt.Sprint(i)))) })
		synctest.Wait()
	}
	return &calls
}

func repeat(ctx context.Context, p mistralrate.Priority, n int) (contexts []context.Context) {
	for range n {
		contexts = append(contexts, mistralrate.ContextWithPriority(ctx, p))
	}
	return contexts
}

func order(base *recorder) (indexes []int64) {
	for _, body := range base.bodies {
		indexes = append(indexes, gjson.Get(body, "messages.0.content").Int())
	}
	return indexes
}

func TestUrgentCallsPassWithoutStarvingOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{})
		contexts := append(repeat(t.Context(), mistralrate.PriorityLow, 4), repeat(t.Context(), mistralrate.PriorityHigh, 11)...)
		enqueue(limited(base, oneASecond), contexts).Wait()
		assert.Equal(t, []int64{0, 4, 5, 6, 7, 8, 9, 10, 11, 12, 1, 13, 14, 2, 3}, order(base))
	})
}

func TestARetryKeepsItsTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{status: 503}, step{})
		enqueue(limited(base, mistralrate.Limits{RequestsPerSecond: 0.1}), repeat(t.Context(), 0, 3)).Wait()
		assert.Equal(t, []int64{0, 0, 1, 2}, order(base))
	})
}

func TestACallerWhoLeavesGivesUpTheirTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{})
		leaving, leave := context.WithCancel(t.Context())
		calls := enqueue(limited(base, oneASecond), []context.Context{t.Context(), leaving, t.Context()})
		leave()
		calls.Wait()
		assert.Equal(t, []int64{0, 2}, order(base))
		assert.Equal(t, []time.Duration{0, time.Second}, base.sent())
	})
}

func TestRefusalsComeAtOnce(t *testing.T) {
	for reason, c := range map[mistralrate.Reason]struct {
		opt     mistralrate.Option
		timeout time.Duration
	}{
		mistralrate.ReasonQueueFull:   {mistralrate.WithMaxQueue(3), time.Hour},
		mistralrate.ReasonWaitTooLong: {mistralrate.WithMaxWait(3500 * time.Millisecond), time.Hour},
		mistralrate.ReasonDeadline:    {mistralrate.Option{}, 3500 * time.Millisecond},
	} {
		simulate(t, string(reason), func(t *testing.T) {
			base := script(step{})
			transport := limited(base, oneASecond, c.opt)
			calls := enqueue(transport, repeat(t.Context(), 0, 4))

			err := do(transport, chat(within(t, c.timeout), "m")).err
			assert.Zero(t, time.Since(base.began))
			assert.Equal(t, 4*time.Second, refusal(t, err, reason).Wait)
			if reason == mistralrate.ReasonDeadline {
				require.ErrorIs(t, err, context.DeadlineExceeded)
			}
			succeed(t, transport, chat(t.Context(), "another model"))
			calls.Wait()
			assert.Len(t, base.sent(), 5)
		})
	}
}

func TestTheLongestWaitEndsAWaitOfUnknownLength(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{takes: time.Minute})
		transport := limited(base, mistralrate.Limits{MaxConcurrent: 1}, mistralrate.WithMaxWait(5*time.Second))
		calls := enqueue(transport, repeat(t.Context(), 0, 1))
		_ = refusal(t, do(transport, chat(t.Context(), "m")).err, mistralrate.ReasonWaitTooLong)
		assert.Equal(t, 5*time.Second, time.Since(base.began))
		calls.Wait()
	})
}

func TestADeadlineBeforeALearntResetFailsAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{headers: pair("req-minute", 60, 0)})
		transport := mistralrate.NewTransport(base)
		burst(t, transport, 1)
		_ = refusal(t, do(transport, chat(within(t, 30*time.Second), "m")).err, mistralrate.ReasonDeadline)
		assert.Zero(t, time.Since(base.began))
	})
}

func TestAPauseTurnsAwayWaitersWhoCannotOutlastIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := script(step{status: 429, headers: "retry-after: 100", takes: time.Second}, step{})
		transport := limited(base, mistralrate.Limits{MaxConcurrent: 1})
		calls := enqueue(transport, repeat(t.Context(), 0, 2))
		_ = refusal(t, do(transport, chat(within(t, time.Minute), "m")).err, mistralrate.ReasonDeadline)
		assert.Equal(t, time.Second, time.Since(base.began))
		calls.Wait()
	})
}

func TestTheLargestLimitsRefuseNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limits := mistralrate.Limits{RequestsPerSecond: math.MaxFloat64, TokensPerMinute: math.MaxInt64, TokensPerMonth: math.MaxInt64, MaxConcurrent: 3}
		burst(t, limited(script(step{takes: time.Second}), limits, mistralrate.WithMaxWait(10*time.Second)), 9)
	})
}
