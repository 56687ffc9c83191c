package ledger

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// flights measures how long attempts are in flight, and how many were sent a moment ago.
type flights struct {
	Seconds  float64   `json:"seconds"`   // a moving sum of each attempt's duration times its tokens
	Tokens   float64   `json:"tokens"`    // a moving sum of their tokens
	Last     time.Time `json:"last"`      // when the latest attempt was sent
	JustSent float64   `json:"just_sent"` // the value of justSent at Last
}

// usual is the average time in flight, weighted by tokens. It is zero until an attempt has been served.
func (f *flights) usual() time.Duration { return tally.Seconds(f.Seconds / max(f.Tokens, 1)) }

// justSent is how many attempts may still be on their way to the server.
func (f *flights) justSent(now time.Time) float64 {
	return f.JustSent * fade(now.Sub(f.Last), tally.Blind)
}

func (f *flights) send(now time.Time) {
	f.JustSent = f.justSent(now) + 1
	f.Last = now
}

// land records an attempt that the server has finished.
func (f *flights) land(took time.Duration, tokens int64) {
	weight := float64(max(tokens, 1))
	f.Seconds += weight*min(took, time.Hour).Seconds() - f.Seconds/averagedCalls
	f.Tokens += weight - f.Tokens/averagedCalls
}

// shareEndingSoon is the share of the calls in flight that the server will finish, without our
// knowing, before a call that is sent now reaches it. Calls that were only just sent can
// finish by then only if they are much quicker than the network.
func (f *flights) shareEndingSoon(now time.Time, calls float64) float64 {
	share := float64(tally.Blind) / float64(max(f.usual(), tally.Blind))
	fresh := min(1, f.justSent(now)/max(calls, 1))
	return share * (1 - fresh + fresh*share*share)
}
