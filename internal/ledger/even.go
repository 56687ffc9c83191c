package ledger

import "time"

// A backlog takes all of a window in its first moments, which leaves nothing for
// callers who come later and cannot wait for the next. This file holds calls back
// for their sake. That costs no quota, since all is spent by the window's end.

// evenFor is how long patient calls are spread evenly after a caller who could not wait.
// Longer delays more bursts; shorter loses more of the rare urgent calls.
const evenFor = 10 * time.Minute

// urgentTimes notes, for each lane, when it last had to make way for a caller who cannot wait.
type urgentTimes [Lanes]time.Time

// noteFrom records that, as of now, lane and every lower priority must leave room for others.
func (u *urgentTimes) noteFrom(now time.Time, lane int) {
	for ; lane < Lanes; lane++ {
		u[lane] = now
	}
}

// recent reports whether lane must still leave room.
func (u *urgentTimes) recent(now time.Time, lane int) bool { return now.Sub(u[lane]) <= evenFor }

// cannotWait reports whether a's caller would not wait for a whole window.
func (m *meter) cannotWait(a Attempt) bool { return 0 < a.Timeout && a.Timeout < m.Counter.Length() }

func (m *meter) noteUrgency(now time.Time, a Attempt) {
	if m.cannotWait(a) {
		m.LastUrgentAt.noteFrom(now, 0)
	} else {
		m.LastUrgentAt.noteFrom(now, a.Lane+1)
	}
}

// waitForEvenPace is how long until a would leave the rest of the window its share.
// It applies to patient calls beside urgent ones, and to a tenant's backlog beside other tenants.
func (m *meter) waitForEvenPace(now time.Time, a Attempt, n need) time.Duration {
	rule := m.Counter.Believed()
	besideUrgent := !rule.Gradual() && !m.cannotWait(a) && n.lane > 0 && m.LastUrgentAt.recent(now, a.Lane)
	besideTenants := a.Crowds && m.Own > m.Limit/2
	if n.lone() || !besideUrgent && !besideTenants {
		return 0
	}
	return a.Haste.bound(rule.Leaves(now, m.Limit-n.pending, m.pace()))
}

// Haste describes a caller who will leave if its call takes too long. The zero value is a patient one.
type Haste struct {
	Timeout time.Duration // stated, or learnt from callers who hung up
	MaxWait time.Duration // the part of it that may be spent in the queue
	Takes   time.Duration // the mean time of an answer
	Age     time.Duration // of the call
	Callers int           // queued and in flight, if they may be workers who will come back for more
}

// bound shortens a pacing wait, so that pacing never makes a call miss its timeout.
// The wait ends a twentieth before MaxWait, because at MaxWait the queue lets newer calls pass this one.
func (h Haste) bound(wait time.Duration) time.Duration {
	if h.Timeout == 0 {
		return wait
	}
	return min(wait, h.MaxWait*19/20-h.Age)
}

// A spreader knows how long a call must wait to leave room for others, as package tally's rules do.
type spreader interface {
	Leaves(now time.Time, level, rate float64) time.Duration
}

// turnMargin is how many turns each caller is left within its timeout. More delays
// bursts that would have fitted; fewer loses calls when turns come unevenly.
const turnMargin = 1.5

// waitForTurns is how long until a call of that cost would leave enough of the
// limit for every caller to have a turn within its timeout, until the window ends.
func (h Haste) waitForTurns(now time.Time, count spreader, window time.Duration, limit, pending, cost float64) time.Duration {
	round, pace, cycle := float64(h.Callers)*cost, limit/window.Seconds(), (h.MaxWait + h.Takes).Seconds()
	switch {
	case h.MaxWait <= 0 || window.Seconds()+round/pace <= h.MaxWait.Seconds():
		return 0 // Their timeouts outlast this window, and the time that the next needs to serve them all.
	case round > pace*cycle:
		return 0 // No pace would serve them all.
	}
	return h.bound(count.Leaves(now, limit-pending, min(turnMargin*round/cycle, pace)))
}
