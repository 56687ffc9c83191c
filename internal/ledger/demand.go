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
	Largest   [Lanes]peak      `json:"largest_urgent,omitzero"`  // of those calls
}

// A peak is the largest of recent calls. A smaller call replaces it once it is a minute old.
type peak struct {
	Tokens int64     `json:"tokens,omitempty"`
	At     time.Time `json:"at,omitzero"`
}

func (p *peak) note(now time.Time, tokens int64) {
	if tokens > p.Tokens || now.Sub(p.At) > time.Minute {
		*p = peak{Tokens: tokens, At: now}
	}
}

// Arrive notes that a has come to the queue, although it may never be admitted. It reports
// whether that is news. Times are kept to the second, so that most of a flood is not.
func (l *Ledger) Arrive(now time.Time, a Attempt) bool {
	d := &l.Ceilings.Demand
	before := *d
	note := func(at *time.Time, largest *peak) {
		if now.Sub(*at) >= time.Second {
			*at = now
		}
		largest.note(now, a.Most())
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
	return true, d.Largest[a.Lane].Tokens
}
