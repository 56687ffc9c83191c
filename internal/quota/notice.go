package quota

import (
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A Notice tells of a change that a user may want to hear of.
type Notice struct {
	Key    // zero for the budget
	Change Change
	Level  ledger.Level // of a limit

	Cause  breaker.Cause // of a pause
	Answer string
	Wait   time.Duration // or the time that a backlog should take to clear

	Queued int // of a backlog
	Limit  string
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

// notes are what was last said of a quota.
type notes struct {
	mu        sync.Mutex // held while the state is read, so that older news never follows newer
	limits    map[noteKey]note
	paused    breaker.Cause
	backlogAt time.Time // when a backlog was last told of
}

type noteKey struct{ resource, window, source string }

type note struct {
	limit float64
	above bool
}

// rearmBelow is the share of the threshold that use must fall below before it
// can cross again, so that use that hovers there is one crossing. So is a backlog.
const rearmBelow = 0.9

// announce tells the registry's hook what has changed since the last time.
func (g *gate) announce() {
	if r := g.registry; r.Notify != nil {
		for _, n := range append(g.notices(), r.budgetNotices()...) {
			r.Notify(n)
		}
	}
}

func (g *gate) notices() []Notice {
	g.notes.mu.Lock()
	defer g.notes.mu.Unlock()
	g.Lock()
	defer g.Unlock()
	v := g.keeper.View()
	lastWaited := !g.heldAt.IsZero() && g.heldAt.Equal(g.movedAt)
	notices, pause := g.notes.compare(g.key, g.registry.Threshold, g.levels(v), g.queue.len > 0 || lastWaited), &v.Ledger.Breaker
	switch pause.Cause {
	case g.notes.paused:
	case "":
		notices = append(notices, Notice{Key: g.key, Change: Resumed, Cause: g.notes.paused})
	default:
		notices = append(notices, Notice{Key: g.key, Change: Paused, Cause: pause.Cause, Answer: pause.Run.Answer, Wait: max(0, pause.Until.Sub(v.Now))})
	}
	g.notes.paused = pause.Cause
	if now := time.Now(); g.queue.len > 0 && min(now.Sub(g.queue.since), now.Sub(g.notes.backlogAt)) >= backlogNoticeEvery {
		g.notes.backlogAt = now
		notices = append(notices, Notice{Key: g.key, Change: Backlog, Queued: g.queue.len, Limit: g.holds.current(), Wait: g.expectedWaitLocked(now)})
	}
	return notices
}

const backlogNoticeEvery = time.Minute

func (r *Registry) budgetNotices() []Notice {
	r.budgetNotes.mu.Lock()
	defer r.budgetNotes.mu.Unlock()
	var levels []ledger.Level
	if level, _ := r.replica.Budget.Level(); level != nil {
		levels = append(levels, *level)
	}
	return r.budgetNotes.compare(Key{}, r.Threshold, levels, false)
}

func (n *notes) compare(key Key, threshold float64, levels []ledger.Level, backlog bool) (notices []Notice) {
	current := map[noteKey]note{}
	for _, level := range levels {
		if level.Source != ledger.Learnt && level.Resource != ledger.Tokens {
			continue // a rate or a slot is meant to be used to the full
		}
		name := noteKey{level.Resource, level.Window, level.Source}
		last, known := n.limits[name]
		if level.Source == ledger.Learnt && (!known || last.limit != level.Limit) {
			notices = append(notices, Notice{Key: key, Change: Learnt, Level: level})
		}
		used := level.Limit - level.Remaining + 1e-6
		above := used >= threshold*level.Limit
		if above && !last.above {
			notices = append(notices, Notice{Key: key, Change: Crossed, Level: level})
		}
		current[name] = note{level.Limit, above || last.above && (backlog || used >= rearmBelow*threshold*level.Limit)}
	}
	n.limits = current
	return notices
}
