package mistraltest_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/mistraltest"
)

func takingTwoSeconds(c mistraltest.Call) mistraltest.Reply {
	reply := mistraltest.DefaultReply(c)
	reply.Duration = 2 * time.Second
	return reply
}

// A timedCall is sent to a model some milliseconds into a test, and should get a status.
type timedCall struct {
	at     int
	model  string
	status int
}

func TestHiddenLimits(t *testing.T) {
	const ok, refused = http.StatusOK, http.StatusTooManyRequests
	perSecond := mistraltest.Limit{Resource: mistraltest.Requests, Max: 1, Window: time.Second, Law: mistraltest.Rolling, Hidden: true}
	sharedPerSecond := perSecond
	sharedPerSecond.AllModels = true

	for name, c := range map[string]struct {
		limit         mistraltest.Limit
		countRefusals bool
		calls         []timedCall
	}{
		"per second": {
			limit: perSecond,
			calls: []timedCall{{0, "a", ok}, {500, "a", refused}, {600, "b", ok}, {1000, "a", ok}},
		},
		"per second, for all models": {
			limit: sharedPerSecond,
			calls: []timedCall{{0, "a", ok}, {600, "b", refused}, {1000, "b", ok}},
		},
		"a 429 uses up a request": {
			limit: perSecond, countRefusals: true,
			calls: []timedCall{{0, "a", ok}, {500, "a", refused}, {1000, "a", refused}, {2000, "a", ok}},
		},
		"in flight": {
			limit: mistraltest.Limit{Resource: mistraltest.InFlight, Max: 2},
			calls: []timedCall{{0, "a", ok}, {100, "a", ok}, {200, "b", ok}, {1999, "a", refused}, {2001, "a", ok}, {2002, "a", refused}},
		},
		"in flight, for all models": {
			limit: mistraltest.Limit{Resource: mistraltest.InFlight, Max: 2, AllModels: true},
			calls: []timedCall{{0, "a", ok}, {100, "b", ok}, {200, "c", refused}, {2001, "c", ok}},
		},
		"beside a shown limit with the same window": {
			limit: mistraltest.Limit{Resource: mistraltest.Requests, Max: 2, Hidden: true},
			calls: []timedCall{{0, "a", ok}, {1, "a", ok}, {2, "a", refused}},
		},
	} {
		for _, streamed := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s, streamed %t", name, streamed), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					server := mistraltest.NewServer(mistraltest.Config{
						Limits:        append(mistraltest.PerMinute(100, 1000), c.limit),
						CountRefusals: c.countRefusals,
						Reply:         takingTwoSeconds,
					})
					var calls sync.WaitGroup
					for _, call := range c.calls {
						calls.Go(func() { checkTimedCall(t, server, call, streamed) })
					}
					calls.Wait()
				})
			})
		}
	}
}

func checkTimedCall(t *testing.T, server *mistraltest.Server, call timedCall, streamed bool) {
	t.Helper()
	time.Sleep(time.Duration(call.at) * time.Millisecond)
	got, err := send(t, server, fmt.Sprintf(`{"model":%q,"stream":%t}`, call.model, streamed))
	if err != nil { // This runs in a goroutine of its own, where require must not be used.
		t.Error(err)
		return
	}
	assert.Equal(t, call.status, got.status, "at %d ms", call.at)
	if got.status != http.StatusOK {
		assert.Empty(t, got.limits, "the 429 is bare")
		return
	}
	assert.Equal(t, "100", got.limits["limit-req-minute"])
	delete(got.limits, "tokens-query-cost")
	assert.Len(t, got.limits, 4, "only the minute's two pairs show")
}

func TestACallerWhoLeavesIsNoLongerInFlight(t *testing.T) {
	for _, body := range []string{chat, stream} {
		synctest.Test(t, func(t *testing.T) {
			server := mistraltest.NewServer(mistraltest.Config{
				Limits: []mistraltest.Limit{{Resource: mistraltest.InFlight, Max: 1}},
				Reply:  takingTwoSeconds,
			})
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://127.0.0.1/v1/chat/completions", strings.NewReader(body))
			require.NoError(t, err)
			_, err = exchange(server, req)
			require.ErrorIs(t, err, context.DeadlineExceeded)
			synctest.Wait()

			got, err := send(t, server, body)
			require.NoError(t, err)
			assert.Equal(t, http.StatusOK, got.status)
		})
	}
}
