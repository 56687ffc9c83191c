package ledger

import (
	"math"
	"time"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// A windowLimit is a learnt or a configured limit as one attempt finds it, in the limit's own units.
type windowLimit struct {
	resource string
	size     float64
	window   time.Duration
	count    count

	cost     float64 // of the attempt
	pending  float64 // what the calls in flight will add to the count
	debtFree float64 // the highest count at which the attempt and the calls in flight all fit
	spare    float64 // the room for one call of others
	foreign  float64 // what other programs are to be left, per second
	inFlight bool    // debtFree will rise when calls end
}

// A count predicts how much of a limit is used. [tally.Rule] describes the methods.
type count interface {
	FallsTo(now time.Time, level float64) time.Duration
	Leaves(now time.Time, level, rate float64) time.Duration
}

// pace is what the limit allows in a second.
func (w windowLimit) pace() float64 { return w.size / w.window.Seconds() }

// waitToLeave is how long until, after the attempt, others could spend at rate until the window ends.
func (w windowLimit) waitToLeave(now time.Time, rate float64) time.Duration {
	return w.count.Leaves(now, w.size-w.pending, min(rate, w.pace()))
}

// waitToSpare is how long until the attempt would run up no debt, and leave room for one call of others.
func (w windowLimit) waitToSpare(now time.Time) time.Duration {
	level := w.debtFree - min(w.spare, maxSpareShare*w.size)
	if level < 0 && w.inFlight {
		return UntilWoken
	}
	return w.count.FallsTo(now, level)
}

// tokenLimit describes the configured tokens per minute to [leaveRoom].
// Nothing is pending, since this limit counts a call as it is sent.
func (c *Ceilings) tokenLimit(p Policy, a Attempt, r reserve) windowLimit {
	return windowLimit{
		resource: Tokens,
		size:     float64(p.TokensPerMinute),
		window:   time.Minute,
		count:    &c.Minute,
		cost:     float64(a.Cost),
		debtFree: float64(p.TokensPerMinute - a.Cost),
		spare:    r.tokens,
	}
}

// harmlessDebt is how long a debt may take to clear while none of the others has been seen.
// Longer makes the first of them wait; shorter leaves quota unused beside nobody.
const harmlessDebt = 5 * time.Second

// windowLimit describes the meter to [leaveRoom].
func (m *meter) windowLimit(a Attempt, n need, r reserve) windowLimit {
	back := m.returnsDuring(n.flight)
	// Calls end at random, and several that end together leave a debt that is slow to clear, so the margin is doubled.
	likelyBack := max(0, back-2*marginSigmas*math.Sqrt(back*m.Usual))
	if r.tokens == 0 {
		likelyBack = max(likelyBack, min(back, m.returnsDuring(harmlessDebt)))
	}
	limit := windowLimit{
		resource: m.Resource,
		size:     m.Limit,
		window:   m.Counter.Length(),
		count:    m.Counter.Believed(),
		cost:     n.cost,
		pending:  max(0, n.pending-back),
		debtFree: m.Limit + likelyBack - m.withForeign(n.pending) - n.cost - n.spread,
		inFlight: n.pending > 0,
	}
	if a.Queued && m.foreignRatio() > 0 {
		limit.foreign = m.foreignRate()
		limit.pending += m.foreignInFlight(n)
	}
	// If the believed rule is wrong, those with a deadline lose their calls. But a call that is late has no time for caution.
	protectsDeadlines := r.share > 0 || a.Others.Pool.Workers > 0
	if protectsDeadlines && a.Others.Newcomers == 0 {
		limit.count = cautiousCount{&m.Counter}
	}
	if m.Resource == Tokens {
		limit.spare = r.tokens
	} else if r.urgent {
		limit.spare = n.entry // Under this limit, every call is taken to need the same.
	}
	return limit
}

// cautiousCount spreads calls by every rule that may yet prove to be the server's.
type cautiousCount struct{ *tally.Counter }

func (c cautiousCount) FallsTo(now time.Time, level float64) time.Duration {
	return c.Believed().FallsTo(now, level)
}
