package ledger

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// TimeAtPace is how long the slowest limit on tokens, or inferred limit on requests, takes to let
// a backlog through at its steady pace. Those are the limits for which [Ledger.Forecast] errs far short.
func (l *Ledger) TimeAtPace(now time.Time, p Policy, b Backlog) time.Duration {
	var seconds float64
	if p.TokensPerMinute > 0 {
		seconds = float64(b.Tokens) / float64(p.TokensPerMinute) * time.Minute.Seconds()
	}
	for _, m := range l.Predictor.Meters {
		if m.Resource == Tokens && m.holdsBack() {
			// What a burst has spent ahead of the pace must come back first. Half a limit of it is usual.
			debt := max(0, m.aheadOfPace(now)-m.Limit/2)
			seconds = max(seconds, (float64(b.Tokens)+debt)/m.pace())
		}
	}
	hidden := &l.Predictor.Hidden
	if hidden.PerSecond.isSet() {
		seconds = max(seconds, float64(b.Attempts)/float64(hidden.PerSecond.Value))
	}
	if hidden.PerMinute.isSet() {
		seconds = max(seconds, float64(b.Attempts)/float64(hidden.PerMinute.Value)*time.Minute.Seconds())
	}
	return tally.Seconds(seconds)
}
