package breaker

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	start   = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	backoff = Backoff{First: time.Second, Longest: time.Minute}

	status503 = Failure{Cause: Outage}
	status500 = Failure{Cause: Outage, Kind: Status500}
	capacity  = Failure{Cause: Capacity, Kind: Status429}
	spent     = Failure{Cause: QuotaSpent, Kind: Status429}
)

// A trial is a breaker with a clock. Each of its attempts takes a millisecond.
type trial struct {
	Breaker
	now time.Time
}

func (t *trial) pass(d time.Duration) { t.now = t.now.Add(d) }

func (t *trial) send(h History) Attempt {
	t.pass(time.Millisecond)
	return t.Admit(t.now, h)
}

func (t *trial) serve() { t.Served(t.now, t.send(History{})) }

func (t *trial) fail(h History, f Failure) Finding {
	a := t.send(h)
	t.Failed(t.now, backoff, a, f)
	return t.Judge(t.now, backoff, a, f)
}

func (t *trial) serveOnARetry(f Failure) {
	h := t.fail(History{}, f).History
	t.Served(t.now, t.send(h))
}

func (t *trial) failCalls(n int, f Failure) (last Finding) {
	for range n {
		last = t.fail(History{}, f)
	}
	return last
}

func (t *trial) waitOut() { t.pass(t.Wait(t.now)) }

func TestStates(t *testing.T) {
	for name, c := range map[string]struct {
		events func(*trial)
		state  State
		wait   time.Duration
	}{
		"it starts by serving":        {func(*trial) {}, Serving, 0},
		"eleven failures are chance":  {func(t *trial) { t.failCalls(11, status503) }, Serving, 0},
		"twelve are an outage":        {func(t *trial) { t.failCalls(12, status503) }, Paused, time.Second / 4},
		"an answer ends a run":        {func(t *trial) { t.failCalls(11, capacity); t.serve(); t.failCalls(11, capacity) }, Serving, 0},
		"a quota's 429 pauses":        {func(t *trial) { t.failCalls(1, spent) }, Paused, time.Second},
		"a second one, for longer":    {func(t *trial) { t.failCalls(1, spent); t.waitOut(); t.failCalls(1, spent) }, Paused, 3 * time.Second},
		"Retry-After is obeyed":       {func(t *trial) { t.failCalls(1, Failure{Cause: Outage, RetryAfter: 7 * time.Second}) }, Paused, 7 * time.Second},
		"a closed quota is let be":    {func(t *trial) { t.failCalls(1, Failure{Cause: QuotaSpent, Closed: true}) }, Paused, time.Minute},
		"a probe may go after a wait": {func(t *trial) { t.failCalls(12, status503); t.waitOut() }, Probing, 0},
		"the rest wait for it":        {func(t *trial) { t.failCalls(12, status503); t.waitOut(); t.send(History{}) }, Probing, probePatience},
		"its answer ends the pause":   {func(t *trial) { t.failCalls(12, status503); t.waitOut(); t.serve() }, Serving, 0},
		"so does its silence":         {func(t *trial) { t.failCalls(12, status503); t.waitOut(); t.send(History{}); t.waitOut() }, Serving, 0},
		"a rejected probe is replaced": {
			func(t *trial) { t.failCalls(12, status503); t.waitOut(); t.Ignored(t.send(History{})) }, Probing, 0,
		},
		"a long outage is probed every 8 s": {
			func(t *trial) { t.failCalls(12, status503); t.pass(time.Minute); t.failCalls(1, status503) }, Paused, 8 * time.Second,
		},
		"a long row of 500s, twice a second": {
			func(t *trial) {
				t.failCalls(16, status500)
				t.waitOut()
				t.pass(4 * time.Minute)
				t.Ignored(t.send(History{}))
				t.failCalls(1, status500)
			}, Paused, time.Second / 2,
		},
		"an earlier attempt's answer ends a guessed pause": {
			func(t *trial) { a := t.send(History{}); t.failCalls(12, status503); t.Served(t.now, a) }, Serving, 0,
		},
		"but not one that the server asked for": {
			func(t *trial) { a := t.send(History{}); t.failCalls(1, spent); t.Served(t.now, a) }, Paused, time.Second,
		},
		"429s that were in flight together count once": {
			func(t *trial) { a := t.send(History{}); t.failCalls(1, spent); t.Failed(t.now, backoff, a, spent) }, Paused, time.Second,
		},
		"29 failures are chance on a flaky server": {
			func(t *trial) { t.serveOnARetry(status503); t.failCalls(29, status503) }, Serving, 0,
		},
		"30 are not": {
			func(t *trial) { t.serveOnARetry(status503); t.failCalls(30, status503) }, Paused, time.Second / 4,
		},
		"a bad input pauses nothing": {
			func(t *trial) {
				h := t.fail(History{}, status503).History
				t.serve()
				for range 50 {
					h = t.fail(h, status503).History
				}
			}, Serving, 0,
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := &trial{now: start}
			c.events(b)
			assert.Equal(t, c.state, b.State(b.now))
			assert.Equal(t, c.wait, b.Wait(b.now))
		})
	}
}

func TestHowLongTheServerMayBeDown(t *testing.T) {
	for name, c := range map[string]struct {
		calls   int
		failure Failure
		doubt   time.Duration
	}{
		"one call":     {1, status503, 15 * time.Second},
		"two":          {2, status503, time.Minute},
		"three":        {3, status503, 4 * time.Minute},
		"one 429":      {1, capacity, 15 * time.Second},
		"one 500":      {1, status500, 2 * time.Second},
		"five 500s":    {5, status500, 32 * time.Second},
		"sixteen 500s": {16, status500, 4 * time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			b := &trial{now: start}
			b.serve()
			h := b.failCalls(c.calls, c.failure).History
			b.pass(c.doubt * 99 / 100)
			assert.True(t, b.fail(h, c.failure).MayBeDown)
			b.pass(c.doubt / 50)
			assert.False(t, b.fail(h, c.failure).MayBeDown)
		})
	}
	t.Run("four", func(t *testing.T) {
		b := &trial{now: start}
		h := b.failCalls(4, status503).History
		for range 60 {
			b.pass(time.Minute)
			require.True(t, b.fail(h, status503).MayBeDown)
		}
	})
}

func TestAServerIsFlakyForAMinuteAfterARetryHasWorked(t *testing.T) {
	for name, c := range map[string]struct {
		retried, failure Failure
		after            time.Duration
		flaky            bool
	}{
		"a 503":                     {status503, status503, 59 * time.Second, true},
		"a minute later":            {status503, status503, time.Minute, false},
		"a 500 after a 500":         {status500, status500, 0, true},
		"a 500 after a 503":         {status503, status500, 0, false},
		"a 503 after no capacity":   {capacity, status503, 0, true},
		"a 503 after a spent quota": {spent, status503, 0, false},
	} {
		t.Run(name, func(t *testing.T) {
			b := &trial{now: start}
			b.serveOnARetry(c.retried)
			b.pass(c.after)
			assert.Equal(t, c.flaky, b.failCalls(1, c.failure).Flaky)
		})
	}
}

func TestABreakerSurvivesAStore(t *testing.T) {
	b := &trial{now: start}
	b.serve()
	b.failCalls(12, status503)
	data, err := json.Marshal(b.Breaker)
	require.NoError(t, err)
	var read Breaker
	require.NoError(t, json.Unmarshal(data, &read))
	assert.Equal(t, b.Breaker, read)
}
