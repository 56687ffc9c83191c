package quota

import (
	"slices"
	"time"
)

// patience is what a gate has learnt of how long its callers can wait: how long
// answers take, and at what age callers with no deadline hang up.
type patience struct {
	takes  time.Duration // a served attempt's mean time
	spread time.Duration // and its mean deviation

	ages     []time.Duration // at which the last callers hung up
	youngest time.Duration   // of those, leaving out outliers
	oldest   time.Duration   // likewise
	hungUpAt time.Time
}

const (
	// averagedAnswers is about how many answers the mean time covers.
	averagedAnswers = 16
	// keptAges is how many hang-ups are remembered.
	keptAges = 16
	// leastAges is how many it takes to change the order of the queue.
	leastAges = 4
	// hangUpMemory is long enough for hang-ups that come once in each window.
	hangUpMemory = 2 * time.Minute
	// Callers who came within this of each other are taken to have come together.
	together = time.Second
)

// answerTime is how long all but the slowest attempts take, reckoned as TCP does its timeout.
func (p *patience) answerTime() time.Duration { return p.takes + max(4*p.spread, p.takes/16) }

func (p *patience) served(took time.Duration) {
	if p.takes == 0 {
		p.takes = took
	}
	p.spread += ((took - p.takes).Abs() - p.spread) / averagedAnswers
	p.takes += (took - p.takes) / averagedAnswers
}

func (p *patience) hungUp(now time.Time, age time.Duration) {
	if p.stale(now) {
		p.ages = nil
	}
	p.ages = append(p.ages[max(0, len(p.ages)+1-keptAges):], age)
	sorted := slices.Sorted(slices.Values(p.ages))
	outliers := len(sorted) / 8
	p.youngest = sorted[outliers]
	p.oldest = sorted[len(sorted)-1-outliers]
	p.hungUpAt = now
}

func (p *patience) stale(now time.Time) bool {
	return now.Sub(p.hungUpAt) > max(p.oldest, hangUpMemory)
}

// hangsUp reports whether several callers have hung up lately.
func (p *patience) hangsUp(now time.Time) bool { return len(p.ages) >= leastAges && !p.stale(now) }

// likelyTimeout is the age at which w's caller may hang up as others have, or zero.
// Pacing stops the hang-ups, so it is remembered for as long as calls are held.
func (p *patience) likelyTimeout(now, heldAt time.Time, w *waiter) time.Duration {
	forgotten := p.stale(now) && now.Sub(heldAt) > hangUpMemory
	cannotHangUp := w.ctx.Done() == nil
	if forgotten || cannotHangUp || p.outlived(now.Sub(w.call.Began)) {
		return 0
	}
	return p.oldest
}

// mayLeave reports whether w's caller may be gone before an answer could come.
// With more callers than quota, the head of a queue is always such a one, and
// sending it spends quota on an answer that nobody reads.
func (p *patience) mayLeave(now time.Time, w *waiter) bool {
	if deadline := w.deadline(); !deadline.IsZero() && deadline.Sub(now) < p.answerTime() {
		return true
	}
	age := now.Sub(w.call.Began)
	nearHangUp := age+p.answerTime() > p.youngest && !p.outlived(age)
	return p.hangsUp(now) && nearHangUp
}

// outlived reports whether a caller of that age has stayed for longer than those who hung up.
func (p *patience) outlived(age time.Duration) bool { return age > p.oldest+together }
