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
	status500 = Failure{Cause: Outage, Suspicion: InputLikely}
	noDial    = Failure{Cause: Outage, Suspicion: InputRuledOut}
	capacity  = Failure{Cause: Capacity, Suspicion: InputRuledOut}
	spent     = Failure{Cause: QuotaSpent, Suspicion: InputRuledOut}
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

func (t *trial) serve() { t.Served(t.send(History{})) }

func (t *trial) fail(h History, f Failure) Finding {
	a := t.send(h)
	t.Failed(t.now, backoff, a, f)
	return t.Judge(t.now, a, f, false)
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
			func(t *trial) { t.failCalls(12, status503); t.pass(time.Hour); t.failCalls(1, status503) }, Paused, 8 * time.Second,
		},
		"a long row of 500s, four times a second": {
			func(t *trial) {
				t.failCalls(16, status500)
				t.waitOut()
				t.pass(time.Hour)
				t.Ignored(t.send(History{}))
				t.failCalls(1, status500)
			}, Paused, time.Second / 4,
		},
		"an earlier attempt's answer ends a guessed pause": {
			func(t *trial) { a := t.send(History{}); t.failCalls(12, status503); t.Served(a) }, Serving, 0,
		},
		"but not one that the server asked for": {
			func(t *trial) { a := t.send(History{}); t.failCalls(1, spent); t.Served(a) }, Paused, time.Second,
		},
		"429s that were in flight together count once": {
			func(t *trial) { a := t.send(History{}); t.failCalls(1, spent); t.Failed(t.now, backoff, a, spent) }, Paused, time.Second,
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
	const forever = 24 * time.Hour
	for name, c := range map[string]struct {
		served, failed int // calls, in that order
		failure        Failure
		doubt          time.Duration
	}{
		"one call":                        {100, 1, status503, 0},
		"two, on a new quota":             {0, 2, status503, 200 * time.Second},
		"two, after one answer":           {1, 2, status503, 14 * time.Second},
		"three, after one answer":         {1, 3, status503, 98 * time.Second},
		"two, after many answers":         {100, 2, status503, 178 * time.Second},
		"fifteen 500s":                    {100, 15, status500, 0},
		"sixteen 500s":                    {100, 16, status500, 4 * time.Minute},
		"one 429":                         {0, 1, capacity, forever},
		"a dial that has worked before":   {1, 1, noDial, forever},
		"a dial that has not worked once": {0, 1, noDial, 0},
	} {
		t.Run(name, func(t *testing.T) {
			b := &trial{now: start}
			for range c.served {
				b.serve()
			}
			h := b.failCalls(c.failed, c.failure).History
			b.pass(c.doubt * 99 / 100)
			assert.Equal(t, c.doubt > 0, b.fail(h, c.failure).MayBeDown)
			b.pass(c.doubt / 50)
			assert.Equal(t, c.doubt == forever, b.fail(h, c.failure).MayBeDown)
		})
	}
}

func TestBadLuckGrowsWithTheFailuresOfCallsThatAreServed(t *testing.T) {
	for failures, want := range map[int]int{0: 0, 1: 15, 4: 47, 1000: 98} {
		b := &trial{now: start}
		for range 100 {
			b.Served(b.send(History{Failures: failures}))
		}
		assert.Equal(t, want, b.failCalls(1, status503).BadLuck, "after %d failures each", failures)
	}
}

func TestFailuresInAnOutageAreForgiven(t *testing.T) {
	b := &trial{now: start}
	h := b.failCalls(12, status503).History
	for range 5 {
		b.waitOut()
		h = b.fail(h, status503).History
	}
	require.Equal(t, 6, h.Failures)
	b.waitOut()
	b.serve()
	assert.Equal(t, 1, b.fail(h, status503).Failures)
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

func TestOtherFlakinessDoesNotExcuseA500(t *testing.T) {
	b := &trial{now: start}
	for range 100 {
		b.Served(b.send(History{Failures: 4}))
	}
	finding := b.fail(History{Failures: 7}, status500)
	assert.Equal(t, 1, finding.Suspect)
	assert.Zero(t, finding.BadLuck)
}
