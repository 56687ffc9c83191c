package ledger

import (
	"fmt"
	"time"
)

// The resources that every quota may have. Servers name others.
const (
	Requests = "requests"
	Tokens   = "tokens"
)

// The long windows. MonthWindow is nominal: nothing is timed by it.
const (
	Day         = 24 * time.Hour
	MonthWindow = 30 * Day
)

// A Reading is what one response says of one limit.
type Reading struct {
	Resource  string
	Window    time.Duration // zero if the server does not say
	Limit     int64
	Remaining int64
	Reset     time.Duration // until the window ends; zero if the server does not say
	FullIn    time.Duration // until the limit is whole again, if it is a token bucket; otherwise zero
	Cost      int64         // of this call, unless in tokens; zero if the server does not say
	Tool      bool          // limits a tool, so it never holds back the model
}

// Long reports whether the limit takes longer to come back than anyone would wait.
func (r Reading) Long() bool {
	return r.Window >= Day || r.Window == 0 && max(r.Reset, r.FullIn) > time.Hour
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

// cause is empty unless the server has turned the attempt away.
func (o Outcome) cause() Cause {
	switch o {
	case Limited, Closed:
		return QuotaSpent
	case Busy:
		return Capacity
	case Failed:
		return Outage
	}
	return ""
}

// An Answer is what the head of a response teaches.
type Answer struct {
	Outcome     Outcome
	Readings    []Reading
	Spent       int           // if Limited, the index of the reading that the 429 is for, or -1
	Cost        int64         // if Served, its tokens, as far as is known before the body is read
	RetryAfter  time.Duration // zero if absent
	Date        time.Time     // the server's clock; zero if absent
	BlamesInput bool          // if Failed, a bad input would explain it
	Text        string        // a failure's status and limit, for refusals to quote
}

func (answer Answer) namesNothing() bool { return answer.Spent < 0 && answer.RetryAfter == 0 }

// WindowName spells a window as Mistral's headers do.
func WindowName(window time.Duration) string {
	for _, unit := range []struct {
		name   string
		length time.Duration
	}{{"month", MonthWindow}, {"day", Day}, {"hour", time.Hour}, {"minute", time.Minute}, {"second", time.Second}} {
		switch {
		case window == unit.length:
			return unit.name
		case window > 0 && window%unit.length == 0:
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
