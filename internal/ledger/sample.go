package ledger

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// A sample is a reading, with what the meter needs to know of its call.
type sample struct {
	tally.Sample
	inFlight  float64 // the estimates of the calls in flight, in tokens; zero for any other resource
	resource  string
	cost      int64 // zero if unknown
	tool      bool
	onArrival bool
	busy      bool // we had other calls in flight or waiting
}

// newSample describes reading i of the answer to a. From the mark of a until now, we have counted since of its resource.
func newSample(now time.Time, a Attempt, answer Answer, i int, since float64) sample {
	r := answer.Readings[i]
	s := sample{
		Sample: tally.Sample{
			Limit:     r.Limit,
			Remaining: r.Remaining,
			Overdraft: r.Overdraft,
			Window:    r.Window,
			Reset:     r.Reset,
			FullIn:    r.FullIn,
			Resets:    r.Resource == Requests, // as Mistral's do today
			Restarts:  r.Restarts,
			Sent:      a.Sent,
			Date:      answer.Date,
			Limited:   answer.Outcome == Limited && i == answer.Spent,
		},
		resource:  r.Resource,
		cost:      r.Cost,
		tool:      r.Tool,
		onArrival: r.OnArrival,
	}
	if answer.Outcome == Served && r.includesOwnTokens() {
		s.cost = answer.Cost
		since -= float64(answer.Cost)
	}
	s.Since = max(0, since)
	if s.Limited && answer.RetryAfter > 0 {
		s.Reset = answer.RetryAfter
		s.Asked = true
	}
	if r.Window == MonthWindow {
		var month Month
		month.Advance(now)
		s.Reset = month.End.Sub(now)
	}
	return s
}

// leastCost is what the call cost, or one unit if the server does not say.
func (s sample) leastCost() float64 { return float64(max(s.cost, 1)) }

// includesOwnTokens reports whether r counts the tokens of the call that brought it, if that call has ended.
func (r Reading) includesOwnTokens() bool { return r.Resource == Tokens && !r.OnArrival }
