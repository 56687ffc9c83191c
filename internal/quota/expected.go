package quota

import (
	"slices"
	"strings"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// expectedWaitLocked estimates how much longer the last call in the queue will wait.
// It is only reported: no call is delayed or refused because of it.
//
// It is the time that the limits need to let the queue through, or that the queue's throughput
// suggests if that is longer. The throughput knows of concurrency and of other processes.
func (g *gate) expectedWaitLocked(now time.Time) time.Duration {
	if g.queue.len == 0 || g.holds.current() == "" {
		return 0
	}
	typical := ledger.Attempt{Estimate: g.meanEstimateLocked()}
	backlog := func(calls int) ledger.Backlog {
		return ledger.Backlog{Attempts: calls, Tokens: typical.Cost * int64(calls)}
	}
	soonest := g.forecastLocked(typical, backlog(g.queue.len-1)).Wait
	v := g.keeper.ViewLocked()
	atPace := v.Ledger.TimeAtPace(v.Now, g.policy, backlog(g.queue.len))
	wait := max(soonest, atPace)

	// A window lets calls through in bursts, so it takes a few of them to measure a throughput.
	waitsForWindow := strings.HasSuffix(g.holds.current(), "per minute")
	if !waitsForWindow || now.Sub(g.queue.since) >= throughputMemory {
		wait = max(wait, g.throughput.timeToSend(now, g.queue.since, g.queue.len))
	}
	if wait == 0 { // Nothing tells yet, so we expect it to wait as long again.
		return max(time.Second, now.Sub(g.queue.since))
	}
	return wait
}

// meanEstimateLocked averages the estimates of the first calls in the queue, which must not be empty.
func (g *gate) meanEstimateLocked() ledger.Estimate {
	const sampleSize = 32
	var prompt, cost, sampled int64
	for w := range g.queue.inOrder {
		estimate := g.estimator.Estimate(w.call.Size)
		prompt += estimate.Prompt
		cost += estimate.Cost
		sampled++
		if sampled == sampleSize {
			break
		}
	}
	return ledger.Estimate{Prompt: prompt / sampled, Cost: cost / sampled}
}

// throughput measures how fast a queue has lately sent its calls.
// It has at most one bunch for each second of throughputMemory, the oldest first.
type throughput []bunch

// A bunch is the sends that came within a second of each other.
type bunch struct {
	first, last time.Time
	sends       int
}

// throughputMemory covers a few windows of a limit, and soon forgets an outage.
const throughputMemory = 3 * time.Minute

// sent counts one send from a queue that has stood since queueFormed.
func (t *throughput) sent(now, queueFormed time.Time) {
	stale := func(b bunch) bool { return b.last.Before(queueFormed) || now.Sub(b.last) > throughputMemory }
	bunches := *t
	if len(bunches) > 0 && stale(bunches[0]) {
		bunches = slices.DeleteFunc(bunches, stale)
	}
	if len(bunches) == 0 || now.Sub(bunches[len(bunches)-1].first) >= time.Second {
		bunches = append(bunches, bunch{first: now})
	}
	latest := &bunches[len(bunches)-1]
	latest.last = now
	latest.sends++
	*t = bunches
}

// timeToSend returns how long n more sends will take, or zero if the queue has not moved twice since it formed.
func (t throughput) timeToSend(now, queueFormed time.Time, n int) time.Duration {
	if len(t) < 2 || t[0].last.Before(queueFormed) {
		return 0
	}
	// The first bunch only starts the clock, since its room had built up before.
	sends := 0
	for _, b := range t[1:] {
		sends += b.sends
	}
	lastSend := t[len(t)-1].last
	each := lastSend.Sub(t[0].last) / time.Duration(sends)
	return max(0, each*time.Duration(n)-now.Sub(lastSend))
}
