package ledger

import "time"

// A coldStart bounds the calls that await an answer while no limit is known. The
// first answer can take a minute, so it widens with time for as long as it is full, and by one call at a
// time so that a 429 stops it early: from 4 calls to 60 takes 2.6 s.
type coldStart struct {
	Extra int       `json:"extra"` // calls allowed beyond rampStart
	At    time.Time `json:"at"`    // when it last widened, or else was first full
}

const (
	// So many go at once: the wait of a small burst against the 429s of a small limit.
	rampStart = 4
	// The width grows by a factor of e in this time: the same, for a large burst.
	rampScale = 900 * time.Millisecond
)

func (r *coldStart) wait(now time.Time, unanswered int) time.Duration {
	width := rampStart + r.Extra
	if unanswered < width {
		return 0
	}
	return r.At.Add(rampScale / time.Duration(width)).Sub(now)
}

// admit notes a call that brought the number awaiting an answer to unanswered.
func (r *coldStart) admit(now time.Time, unanswered int) {
	switch width := rampStart + r.Extra; {
	case unanswered > width:
		r.Extra, r.At = r.Extra+1, now
	case unanswered == width && r.At.IsZero():
		r.At = now
	}
}
