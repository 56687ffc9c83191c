package quota

import (
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/replica"
)

// A Notice tells of a change that a user may want to hear of.
type Notice struct {
	Key    // zero for the budget
	Change Change

	Level  ledger.Level  // of the limit, if Learnt or Crossed
	Cause  breaker.Cause // if Paused or Resumed
	Answer string        // the server's last, if Paused
	Wait   time.Duration // until the pause ends, or the backlog should clear
	Queued int           // in a Backlog
	Limit  string        // that holds a Backlog
}

// A Change is what a [Notice] tells of.
type Change int

// The changes.
const (
	Learnt  Change = iota // a limit is new, or has a new value
	Crossed               // its use has passed the threshold
	Paused
	Resumed
	Backlog // calls have been queued without a break for some time
)

const (
	// rearmBelow is the share of the threshold that use must fall below before it
	// can cross again, so that use which hovers there is one crossing.
	rearmBelow = 0.9
	// backlogNoticeEvery is how long a queue stands before it is told of, and then between notices.
	backlogNoticeEvery = time.Minute
)

// noticed is what the notices so far have said of a quota, or of the budget.
type noticed struct {
	// mu comes before the gate's lock. It is held while the state is read, so that older state is never compared with newer.
	mu        sync.Mutex
	limits    map[limitID]noticedLimit
	paused    breaker.Cause
	backlogAt time.Time
}

type limitID struct{ resource, window, source string }

type noticedLimit struct {
	limit   float64
	crossed bool
}

// Announce tells the hook what has changed in any quota or in the budget. Call it with no lock held.
func (r *Registry) Announce() { r.announce(r.allGates()...) }

// announce tells the registry's hook what has changed since the last time. Call it with no lock held.
func (g *gate) announce() { g.registry.announce(g) }

func (r *Registry) announce(gates ...*gate) {
	if r.Notify == nil {
		return
	}
	var notices []Notice
	for _, g := range gates {
		notices = append(notices, g.notices()...)
	}
	notices = append(notices, r.budgetNotices()...)
	for _, n := range notices {
		r.Notify(n)
	}
}

func (g *gate) notices() []Notice {
	g.noticed.mu.Lock()
	defer g.noticed.mu.Unlock()
	g.Lock()
	defer g.Unlock()
	v := g.keeper.ViewLocked()
	lastSendHadWaited := !g.heldAt.IsZero() && g.heldAt.Equal(g.movedAt)
	saturated := g.queue.len > 0 || lastSendHadWaited

	notices := g.noticed.compareLimitsLocked(g.key, g.registry.Threshold, g.levelsLocked(v), saturated)
	notices = append(notices, g.pauseNoticesLocked(v)...)
	return append(notices, g.backlogNoticesLocked()...)
}

func (g *gate) pauseNoticesLocked(v replica.View) []Notice {
	b := &v.Ledger.Breaker
	previous := g.noticed.paused
	if b.Cause == previous {
		return nil
	}
	g.noticed.paused = b.Cause
	if b.Cause == "" {
		return []Notice{{Key: g.key, Change: Resumed, Cause: previous}}
	}
	return []Notice{{Key: g.key, Change: Paused, Cause: b.Cause, Answer: b.Run.Answer, Wait: max(0, b.Until.Sub(v.Now))}}
}

func (g *gate) backlogNoticesLocked() []Notice {
	now := time.Now()
	standing := g.queue.len > 0 && now.Sub(g.queue.since) >= backlogNoticeEvery
	if !standing || now.Sub(g.noticed.backlogAt) < backlogNoticeEvery {
		return nil
	}
	g.noticed.backlogAt = now
	return []Notice{{Key: g.key, Change: Backlog, Queued: g.queue.len, Limit: g.holds.current(), Wait: g.expectedWaitLocked(now)}}
}

func (r *Registry) budgetNotices() []Notice {
	r.budgetNoticed.mu.Lock()
	defer r.budgetNoticed.mu.Unlock()
	level, _ := r.replica.Budget.Level()
	if level == nil {
		r.budgetNoticed.limits = nil
		return nil
	}
	return r.budgetNoticed.compareLimitsLocked(Key{}, r.Threshold, []ledger.Level{*level}, false)
}

// compareLimitsLocked tells of the limits that are new, and of those whose use has crossed the threshold.
// While the quota is saturated no limit is rearmed, so that a whole backlog is one crossing.
func (n *noticed) compareLimitsLocked(key Key, threshold float64, levels []ledger.Level, saturated bool) (notices []Notice) {
	current := map[limitID]noticedLimit{}
	for _, level := range levels {
		learnt := level.Source == ledger.Learnt
		if !learnt && level.Resource != ledger.Tokens {
			continue // A configured rate or concurrency is meant to be used to the full.
		}
		id := limitID{resource: level.Resource, window: level.Window, source: level.Source}
		last, known := n.limits[id]
		changed := !known || last.limit != level.Limit
		if learnt && changed {
			notices = append(notices, Notice{Key: key, Change: Learnt, Level: level})
		}

		const roundingError = 1e-6
		used := level.Limit - level.Remaining + roundingError
		above := used >= threshold*level.Limit
		if above && !last.crossed {
			notices = append(notices, Notice{Key: key, Change: Crossed, Level: level})
		}
		rearms := !saturated && used < rearmBelow*threshold*level.Limit
		stillCrossed := last.crossed && !rearms
		current[id] = noticedLimit{limit: level.Limit, crossed: above || stillCrossed}
	}
	n.limits = current
	return notices
}
