package ledger

import "time"

// This file holds the one rule for leaving room.
//
// A backlog would take all of a window in its first moments, and leave nothing for calls that
// come later and cannot wait for the next. So a call that fits still waits until, after it,
// the limit has room for the calls that others are expected to send before the window ends.
// What they do not take is released as the window runs out, so the rule costs little quota.

// RoomKept is the [Decision.Limit] of an attempt that fits, and waits only to leave room.
const RoomKept = "room kept for others"

// Others is what a queue knows of the calls that an attempt should leave room for.
// More urgent calls are not among them, since [Demand] has those of every replica.
type Others struct {
	Tenants   bool    // other tenants have called lately, and the attempt's own has used more than they have
	Tokens    int64   // the size of their largest recent call
	Newcomers float64 // calls a second that have a better chance than the attempt to finish in time
	Pool      Pool
}

// none reports whether the queue knows of nobody to leave room for.
func (o Others) none() bool { return !o.Tenants && o.Newcomers == 0 && o.Pool.Workers == 0 }

// Slack bounds the time for which an attempt leaves room. The zero value sets no bound.
type Slack struct {
	Known   bool
	MaxWait time.Duration // how long its call can spend in the queue, and still be answered in time
	Age     time.Duration // of its call
}

// The parts of [Slack.MaxWait] that a call may spend on leaving room.
const (
	// slackForOthers keeps time for the limit itself, and for the calls behind this one.
	slackForOthers = 0.5
	// slackForPool is nearly all, since pacing is what saves a pool. At MaxWait the call would be set aside.
	slackForPool = 0.95
)

// bound shortens wait, so that it ends when the call has used that part of its slack.
func (s Slack) bound(wait time.Duration, part float64) time.Duration {
	if !s.Known {
		return wait
	}
	return min(wait, time.Duration(part*float64(s.MaxWait))-s.Age)
}

// A Pool is workers with a timeout, each of whom sends its next call when its last has ended.
type Pool struct {
	Workers int
	MaxWait time.Duration // the part of the timeout that a call can spend in the queue
	Takes   time.Duration // the mean time of an answer
}

// callsPerTimeout is how many calls each worker is left room for within its timeout.
// More delays bursts that would have fitted; fewer loses calls when room comes unevenly.
const callsPerTimeout = 1.5

// rate is what the pool must be left of a limit, per second, for no worker to time out.
func (p Pool) rate(limit windowLimit) float64 {
	round := float64(p.Workers) * limit.cost // One call of each worker.
	cycle := (p.MaxWait + p.Takes).Seconds()

	outlastsWindow := limit.window.Seconds()+round/limit.pace() <= p.MaxWait.Seconds()
	tooMany := p.MaxWait <= 0 || round > limit.pace()*cycle // No pace would serve them all.
	if outlastsWindow || tooMany {
		return 0
	}
	return callsPerTimeout * round / cycle
}

// A reserve is the room that one attempt leaves for other priorities and tenants.
type reserve struct {
	share  float64 // of the limit's pace, until the window ends
	least  float64 // the share that is left even by an attempt that is out of time
	urgent bool    // more urgent calls have arrived, so one of them must fit at any moment
	tokens float64 // the size of one call of others; zero if none has been seen
}

// The shares of a limit's pace that an attempt may have to leave.
const (
	// smallShare hardly ever delays a call, but stops one caller from taking everything.
	smallShare = 0.1
	// shareOfBurst lets half of a window go at once, and spreads the rest.
	shareOfBurst = 0.5
	// shareOfBacklog spreads calls evenly over the window.
	shareOfBacklog = 1
)

// maxSpareShare bounds the part of a limit that stays free for one call of others.
// More idles the quota beside a caller with huge prompts; less makes that caller wait.
const maxSpareShare = 0.25

// reserveFor returns the room that a must leave.
func (l *Ledger) reserveFor(now time.Time, a Attempt) reserve {
	urgent, tokens := l.Ceilings.above(now, a)
	r := reserve{least: smallShare, urgent: urgent, tokens: float64(max(tokens, a.Others.Tokens))}

	low := a.Lane == lowLane // A low priority declares that others exist.
	alone := !a.Queued && !a.RecentlyQueued && l.Load.Calls == 0
	switch {
	case !low && !urgent && !a.Others.Tenants:
		r.share = 0
	case a.Backlogged:
		r.share = shareOfBacklog
	case alone && !low:
		r.share = smallShare
	default:
		r.share = shareOfBurst
	}
	if low && urgent {
		r.least = shareOfBurst // A batch that is timing out must not take its users with it.
	}
	return r
}

// wait is how long an attempt with that slack must wait to leave r under limit.
// Once it has waited for as long as it can afford to, it leaves only the least share.
func (r reserve) wait(now time.Time, slack Slack, limit windowLimit) time.Duration {
	if r.share == 0 {
		return 0
	}
	// The whole reserve is the share, and room for one call of others. The attempt's slack cuts that wait short.
	forShare := limit.waitToLeave(now, r.share*limit.pace())
	forWholeReserve := slack.bound(max(forShare, limit.waitToSpare(now)), slackForOthers)
	// The least share is left even if that costs the attempt its deadline.
	forLeastShare := limit.waitToLeave(now, r.least*limit.pace())
	return max(forWholeReserve, forLeastShare)
}

// leaveRoom decides how long a must wait to leave room under limit.
func leaveRoom(now time.Time, a Attempt, r reserve, limit windowLimit) Decision {
	forPool := a.Slack.bound(limit.waitToLeave(now, a.Others.Pool.rate(limit)), slackForPool)
	forPrograms := a.Slack.bound(limit.waitToLeave(now, limit.foreign), slackForOthers)
	forNewcomers := limit.waitToLeave(now, a.Others.Newcomers*limit.cost)
	wait := max(forPool, forPrograms, forNewcomers, r.wait(now, a.Slack, limit))
	if wait <= 0 {
		return Decision{}
	}
	return Decision{Wait: wait, Limit: RoomKept, Resource: limit.resource}
}

// checkOthers decides how long a must wait to leave room under every limit.
func (l *Ledger) checkOthers(now time.Time, p Policy, a Attempt, r reserve) Decision {
	if a.Overdue {
		return Decision{} // Those whom it would leave room for are waiting behind it.
	}
	nobodyElse := r.share == 0 && a.Others.none()
	if nobodyElse && !a.Queued { // Only a queue leaves room for other programs.
		return Decision{}
	}
	d := l.checkFirstAnswer(now, a)
	if p.TokensPerMinute > 0 && a.Cost > 0 {
		d = d.And(leaveRoom(now, a, r, l.Ceilings.tokenLimit(p, a, r)))
	}
	for _, m := range l.Predictor.Meters {
		if m.weighs(a) {
			n := m.need(now, a, l.Load, &l.Predictor.Flights)
			d = d.And(leaveRoom(now, a, r, m.windowLimit(a, n, r)))
		}
	}
	return d
}

// checkFirstAnswer keeps a low priority from spending a window before an answer has told of its size.
func (l *Ledger) checkFirstAnswer(now time.Time, a Attempt) Decision {
	const atOnce, thenEvery = 4, 5 * time.Second
	flights := &l.Predictor.Flights
	answered := flights.Tokens > 0 || l.Predictor.knowsLimit()
	if a.Lane != lowLane || answered || l.Load.Unanswered < atOnce {
		return Decision{}
	}
	return waitFor(RoomKept, a.Slack.bound(flights.Last.Add(thenEvery).Sub(now), slackForOthers))
}
