package ledger

import "time"

// A slowStart ramps a burst up, as TCP does, so that the first 429s of a limit that we do
// not know come back before the whole burst has gone. The zero value is at its narrowest.
//
// It bounds the calls that await an answer. The first answer can take a minute, so the bound
// grows with time and not with answers. It grows only while it is reached, one call at a time.
type slowStart struct {
	Width   int       `json:"width,omitempty"`
	WidenAt time.Time `json:"widen_at,omitzero"` // when the next call may go beyond Width
}

// A ramp is how a slow start begins and grows.
type ramp struct {
	first  int           // calls that go at once
	growth time.Duration // in which the width grows by a factor of e
}

var (
	// coldRamp is for a quota whose limit may be very low. It goes from 4 calls to 60 in 2.5 s.
	coldRamp = ramp{first: 4, growth: 900 * time.Millisecond}
	// warmRamp is for one whose headers have named a limit. It doubles every 0.14 s.
	warmRamp = ramp{first: 20, growth: 200 * time.Millisecond}
)

// maxCatchUp is the delay that a slow start makes up for, such as a round trip to a store.
const maxCatchUp = 100 * time.Millisecond

func (s *slowStart) wait(now time.Time, r ramp, unanswered int) time.Duration {
	if unanswered < max(s.Width, r.first) {
		return 0
	}
	return s.WidenAt.Sub(now)
}

// admit notes a call that joins so many others that await an answer.
func (s *slowStart) admit(now time.Time, r ramp, unanswered int) {
	if s.Width < r.first && unanswered+1 >= r.first {
		s.Width = r.first
		s.WidenAt = now.Add(r.growth / time.Duration(s.Width))
	}
	if s.Width > 0 && unanswered >= s.Width {
		s.Width++
		from := later(s.WidenAt, now.Add(-maxCatchUp))
		s.WidenAt = from.Add(r.growth / time.Duration(s.Width))
	}
}

// underWay reports whether a burst is being ramped up now.
func (s *slowStart) underWay(now time.Time) bool { return now.Sub(s.WidenAt) < time.Second }

// expire starts afresh once no burst has widened it for some time.
func (s *slowStart) expire(now time.Time) {
	if s.Width > 0 && now.Sub(s.WidenAt) > forgetCapAfter {
		*s = slowStart{}
	}
}
