package ledger

import (
	"fmt"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
)

// The resources that every quota may have. Servers name others.
const (
	Requests    = "requests"
	Tokens      = "tokens"
	Concurrency = "concurrency"
)

// The long windows. MonthWindow only names a calendar month, whose real end comes from [Month].
const (
	Day         = 24 * time.Hour
	MonthWindow = 30 * Day
)

// A Reading is what one response says of one limit.
type Reading struct {
	Resource  string
	Window    time.Duration // zero if the server does not say
	Limit     int64
	Remaining int64         // from zero to Limit
	Overdraft int64         // how far the count is beyond Limit; zero if the server does not say
	Reset     time.Duration // the time until the window ends; zero if the server does not say
	FullIn    time.Duration // the time until a token bucket is full; zero if the limit is not one
	Cost      int64         // what this call cost, for resources other than tokens; zero if the server does not say
	Tool      bool          // the limit is a tool's, so it never holds back calls to the model
	Restarts  bool          // each window begins with the first call after the last one ended
	OnArrival bool          // it was taken when the call arrived, so it leaves out the call's own tokens
}

// Long reports whether the limit takes longer to come back than anyone would wait.
func (r Reading) Long() bool {
	if r.Window == 0 {
		return max(r.Reset, r.FullIn) > time.Hour
	}
	return r.Window >= Day
}

// An Outcome is what became of an attempt, as far as its quota cares.
type Outcome int

// The outcomes.
const (
	Unrelated Outcome = iota // an error that tells nothing of the quota or the server
	Served                   // the work is done and counted
	Streaming                // the work is under way and is counted when it ends
	Limited                  // a 429: the quota is spent for now
	Closed                   // a 429: waiting will not bring the quota back
	Busy                     // a 429: the server lacks capacity
	Failed                   // a 5xx, a failed dial or a broken connection
	Unsent                   // admitted, but the caller had left
)

// Accepted reports whether the server has taken the attempt on, be it done or still streaming.
func (o Outcome) Accepted() bool { return o == Served || o == Streaming }

// An Answer is what the head of a response teaches.
type Answer struct {
	Outcome    Outcome
	Readings   []Reading
	Spent      int           // if Limited, the index of the reading that the 429 is for, or -1
	Cost       int64         // if Served, its tokens, as far as is known before the body is read
	RetryAfter time.Duration // zero if absent
	Date       time.Time     // the server's clock; zero if absent
	Kind       breaker.Kind  // if it is a failure
	Text       string        // a failure's status and limit, for refusals to quote
}

// Failure is the answer as a breaker sees it. Its cause is empty unless the server has turned the attempt away.
func (answer Answer) Failure() breaker.Failure {
	f := breaker.Failure{Kind: answer.Kind, RetryAfter: answer.RetryAfter, Closed: answer.Outcome == Closed, Text: answer.Text}
	switch answer.Outcome {
	case Limited, Closed:
		f.Cause = breaker.QuotaSpent
	case Busy:
		f.Cause = breaker.Capacity
	case Failed:
		f.Cause = breaker.Outage
	}
	return f
}

// mayBeHiddenLimit reports whether the answer is a 429 that names no limit, and asks for no long wait.
func (answer Answer) mayBeHiddenLimit() bool {
	return answer.Outcome == Limited && answer.Spent < 0 && answer.RetryAfter <= time.Second
}

// windowUnits are the units of a window's name, the longest first.
var windowUnits = []struct {
	name   string
	length time.Duration
}{
	{name: "month", length: MonthWindow},
	{name: "day", length: Day},
	{name: "hour", length: time.Hour},
	{name: "minute", length: time.Minute},
	{name: "second", length: time.Second},
}

// WindowName spells a window as Mistral's headers do.
func WindowName(window time.Duration) string {
	for _, unit := range windowUnits {
		if window == unit.length {
			return unit.name
		}
		if window > 0 && window%unit.length == 0 {
			return fmt.Sprintf("%d-%s", window/unit.length, unit.name)
		}
	}
	return "window"
}

// A kind groups the resources that the server counts alike.
type kind int

const (
	kindRequests kind = iota // one a call, on arrival
	kindTokens               // estimated from the request, counted on completion
	kindOther                // pages, seconds, characters: known only from the answer
	kinds
)

func kindOf(resource string) kind {
	switch resource {
	case Requests:
		return kindRequests
	case Tokens:
		return kindTokens
	}
	return kindOther
}
