package ledger

import "time"

// A coldStart bounds how many calls may await an answer while no limit is known, like TCP's slow start.
// The first answer can take a minute, so the bound grows with time and not with answers. It grows
// only while it is reached, and by one call at a time, so that a 429 stops it early.
// Going from 4 calls to 60 takes 2.6 s.
type coldStart struct {
	Extra int       `json:"extra"` // how many calls are allowed beyond coldStartCalls
	At    time.Time `json:"at"`    // when the bound last grew, or else when it was first reached
}

const (
	// coldStartCalls is how many calls go at once. More causes 429s under a small limit; fewer delays a small burst.
	coldStartCalls = 4
	// coldStartGrowth is the time in which the bound grows by a factor of e. Shorter causes
	// more 429s; longer delays a large burst.
	coldStartGrowth = 900 * time.Millisecond
)

func (r *coldStart) wait(now time.Time, unanswered int) time.Duration {
	width := coldStartCalls + r.Extra
	if unanswered < width {
		return 0
	}
	return r.At.Add(coldStartGrowth / time.Duration(width)).Sub(now)
}

// admit notes a call that brought the number awaiting an answer to unanswered.
func (r *coldStart) admit(now time.Time, unanswered int) {
	switch width := coldStartCalls + r.Extra; {
	case unanswered > width:
		r.Extra, r.At = r.Extra+1, now
	case unanswered == width && r.At.IsZero():
		r.At = now
	}
}
