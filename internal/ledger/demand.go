package ledger

import "time"

const (
	// DemandMemory is how long room is left for a caller after its last call arrived.
	// Longer spreads more bursts needlessly; shorter loses more of the rare calls.
	DemandMemory = 10 * time.Minute
	// hurriedBelow is the timeout under which a caller cannot wait for the next window.
	hurriedBelow = time.Minute
)

// Hurried reports whether a call with that timeout cannot wait for the next window. Zero is no timeout.
func Hurried(timeout time.Duration) bool { return 0 < timeout && timeout < hurriedBelow }

// Demand remembers the calls that others must leave room for, whether or not they were served.
// It is in the ledger, and not in the queue, so that it reaches every replica.
// Each array is indexed by the lane that leaves the room.
type Demand struct {
	UrgentAt  [Lanes]time.Time `json:"last_urgent_at,omitzero"`  // when a call of higher priority last arrived
	HurriedAt [Lanes]time.Time `json:"last_hurried_at,omitzero"` // when a hurried call of the same priority did
	Largest   [Lanes]Peak      `json:"largest_urgent,omitzero"`  // of those calls
}

// A Peak is the size of the largest recent call. It counts in periods
// of [DemandMemory], and remembers a call for the rest of its period and all of the next.
type Peak struct {
	Tokens int64     `json:"tokens,omitempty"` // the largest in the period that began at At
	At     time.Time `json:"at,omitzero"`
	Before int64     `json:"before,omitempty"` // the largest in the period before
}

// Note records a call that needs so many tokens.
func (p *Peak) Note(now time.Time, tokens int64) {
	*p = p.asOf(now)
	p.Tokens = max(p.Tokens, tokens)
}

// Largest returns the size of the largest call that is still remembered, or zero.
func (p *Peak) Largest(now time.Time) int64 {
	current := p.asOf(now)
	return max(current.Tokens, current.Before)
}

// asOf returns p, moved on to the period that includes now.
func (p *Peak) asOf(now time.Time) Peak {
	switch age := now.Sub(p.At); {
	case age < DemandMemory:
		return *p
	case age < 2*DemandMemory:
		return Peak{At: p.At.Add(DemandMemory), Before: p.Tokens}
	default:
		return Peak{At: now}
	}
}

// Arrive notes that a has come to the queue, although it may never be admitted. It reports
// whether that is news. Times are kept to the second, so that most of a flood is not.
func (l *Ledger) Arrive(now time.Time, a Attempt) bool {
	d := &l.Ceilings.Demand
	before := *d
	note := func(at *time.Time, largest *Peak) {
		if now.Sub(*at) >= time.Second {
			*at = now
		}
		largest.Note(now, a.Most())
	}
	if Hurried(a.Timeout) {
		note(&d.HurriedAt[a.Lane], &d.Largest[a.Lane])
	}
	for lane := a.Lane + 1; lane < Lanes; lane++ {
		note(&d.UrgentAt[lane], &d.Largest[lane])
	}
	return *d != before
}

// above reports whether calls more urgent than a have arrived lately, and the size of the largest.
func (d *Demand) above(now time.Time, a Attempt) (urgent bool, tokens int64) {
	last := d.UrgentAt[a.Lane]
	if !Hurried(a.Timeout) {
		last = later(last, d.HurriedAt[a.Lane])
	}
	if now.Sub(last) > DemandMemory {
		return false, 0
	}
	return true, d.Largest[a.Lane].Largest(now)
}
