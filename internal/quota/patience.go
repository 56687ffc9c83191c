package quota

import (
	"slices"
	"time"
)

// patience tells which callers may leave before an answer could reach them.
// With more callers than quota, the head of a queue is always such a one, and
// sending it spends quota on an answer that nobody reads.
type patience struct {
	takes, spread time.Duration // a served attempt's mean time, and its mean deviation

	ages     []time.Duration // at which the last callers hung up
	from, to time.Duration   // most of those lie between
	hungUpAt time.Time
}

const (
	// Hang-ups are judged from the last few, and only while they keep coming.
	keptAges, leastAges = 16, 4
	hangUpMemory        = 2 * time.Minute // they come once a window
	// Callers who came within this of each other are taken to have come together.
	cohort = time.Second
)

// need is how long all but the slowest attempts take, reckoned as TCP does its timeout.
func (p *patience) need() time.Duration { return p.takes + 4*p.spread }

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

// timesOut reports whether callers are hanging up at one age, as they do on a timeout.
func (p *patience) timesOut(now time.Time) bool { return p.hangsUp(now) && p.to-p.from < 2*cohort }

// hasLostItsChance reports whether the queue has left w too little time for a usual answer.
func (p *patience) hasLostItsChance(now time.Time, w *waiter) bool {
	usual, deadline := p.takes+p.spread, w.deadline()
	if p.timesOut(now) && now.Sub(w.call.Began) < p.to+cohort {
		deadline = earliest(deadline, w.call.Began.Add(p.from))
	}
	return !deadline.IsZero() && deadline.Sub(now) < usual && deadline.Sub(w.call.Began) > usual
}

// mayLeave goes by w's deadline, and by when others have hung up. A caller who
// has outstayed those is patient.
func (p *patience) mayLeave(now time.Time, w *waiter) bool {
	if deadline := w.deadline(); !deadline.IsZero() && deadline.Sub(now) < p.need() {
		return true
	}
	age := now.Sub(w.call.Began)
	return p.hangsUp(now) && p.from-p.need() < age && age < p.to+cohort
}
