package ledger

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// flights is what is known of the time that attempts are under way.
type flights struct {
	Seconds  float64   `json:"seconds"` // that recent ones took, times their tokens
	Tokens   float64   `json:"tokens"`
	Last     time.Time `json:"last"`      // when the last was sent
	JustSent float64   `json:"just_sent"` // how many were sent in the moment up to then
}

// usual is how long a token is in flight. It is zero until an attempt has been served.
func (f *flights) usual() time.Duration { return tally.Seconds(f.Seconds / max(f.Tokens, 1)) }

// justSent is how many attempts may still be on their way to the server.
func (f *flights) justSent(now time.Time) float64 {
	return f.JustSent * fade(now.Sub(f.Last), tally.Blind)
}

func (f *flights) send(now time.Time) { f.JustSent, f.Last = f.justSent(now)+1, now }

func (f *flights) land(took time.Duration, tokens int64) {
	weight := float64(max(tokens, 1))
	f.Seconds += weight*min(took, time.Hour).Seconds() - f.Seconds/samples
	f.Tokens += weight - f.Tokens/samples
}

// landing is the share of so many calls in flight that will end, unheard, before
// one that is sent now arrives. Those just sent can do so only if calls are far quicker than that takes.
func (f *flights) landing(now time.Time, calls float64) float64 {
	share := float64(tally.Blind) / float64(max(f.usual(), tally.Blind))
	fresh := min(1, f.justSent(now)/max(calls, 1))
	return share * (1 - fresh + fresh*share*share)
}
