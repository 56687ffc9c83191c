package quota

import (
	"math"
	"slices"
	"time"
)

// patience is what a gate has learnt of how long its callers can wait: how long
// answers take, and at what age callers with no deadline hang up.
type patience struct {
	takes, spread time.Duration // a served attempt's mean time, and its mean deviation

	ages     []time.Duration // at which the last callers hung up
	from, to time.Duration   // most of those lie between
	hungUpAt time.Time
}

const (
	// Hang-ups are judged from the last few. It takes several to change the order of the queue.
	keptAges, leastAges = 16, 4
	// hangUpMemory is long enough for hang-ups that come once in each window.
	hangUpMemory = 2 * time.Minute
	// Callers who came within this of each other are taken to have come together.
	together = time.Second
)

// need is how long all but the slowest attempts take, reckoned as TCP does its timeout.
func (p *patience) need() time.Duration { return p.takes + max(4*p.spread, p.takes/16) }

func (p *patience) served(took time.Duration) {
	if p.takes == 0 {
		p.takes = took
	}
	p.spread += ((took - p.takes).Abs() - p.spread) / 16
	p.takes += (took - p.takes) / 16
}

func (p *patience) hungUp(now time.Time, age time.Duration) {
	if p.stale(now) {
		p.ages = nil
	}
	p.ages = append(p.ages[max(0, len(p.ages)+1-keptAges):], age)
	sorted := slices.Sorted(slices.Values(p.ages))
	outliers := len(sorted) / 8
	p.from, p.to = sorted[outliers], sorted[len(sorted)-1-outliers]
	p.hungUpAt = now
}

func (p *patience) stale(now time.Time) bool {
	return now.Sub(p.hungUpAt) > max(p.to, hangUpMemory)
}

func (p *patience) hangsUp(now time.Time) bool { return len(p.ages) >= leastAges && !p.stale(now) }

// likelyTimeout is the age at which w's caller may hang up as others have, or zero.
// Pacing stops the hang-ups, so it is remembered for as long as calls are held.
func (p *patience) likelyTimeout(now, heldAt time.Time, w *waiter) time.Duration {
	forgotten := p.stale(now) && now.Sub(heldAt) > hangUpMemory
	if forgotten || w.ctx.Done() == nil || now.Sub(w.call.Began) > p.to+together {
		return 0
	}
	return p.to
}

// mayLeave reports whether w's caller may be gone before an answer could come.
// With more callers than quota, the head of a queue is always such a one, and
// sending it spends quota on an answer that nobody reads.
func (p *patience) mayLeave(now time.Time, w *waiter) bool {
	if deadline := w.deadline(); !deadline.IsZero() && deadline.Sub(now) < p.need() {
		return true
	}
	age := now.Sub(w.call.Began)
	return p.hangsUp(now) && p.from-p.need() < age && age < p.to+together
}

// arrivals measures how fast attempts have come in the last few seconds.
type arrivals struct {
	perSecond float64
	at        time.Time
}

const arrivalsMemory = 5 * time.Second

func (a arrivals) rate(now time.Time) float64 {
	return a.perSecond * math.Exp(-now.Sub(a.at).Seconds()/arrivalsMemory.Seconds())
}

func (a *arrivals) add(now time.Time) { *a = arrivals{a.rate(now) + 1/arrivalsMemory.Seconds(), now} }

// callers is the most attempts that have been queued or in flight together in the last
// minute. The count of the moment would miss the workers who are between two calls.
type callers struct {
	most int
	at   time.Time
}

func (c *callers) note(now time.Time, present int) {
	if present >= c.most || now.Sub(c.at) > time.Minute {
		*c = callers{present, now}
	}
}
