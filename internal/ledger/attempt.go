package ledger

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
)

// An Estimate is an attempt's expected tokens. The zero value uses none.
type Estimate struct {
	Prompt int64 // what must fit for the server to admit the attempt
	Spread int64 // the standard deviation of Prompt's error
	Cost   int64 // what the server will charge for it
	Least  int64 // a sure lower bound on the prompt, whereas the other fields are guesses
}

// An Attempt is one sending of a call.
type Attempt struct {
	Estimate
	breaker.Attempt // its history is the caller's to set, and the rest is Admit's

	Billed    bool // it may cost tokens, so monthly limits apply
	Lane      int
	Timeout   time.Duration // from its call's start to the deadline that its caller has stated; zero if none
	Slack     Slack
	Shortfall Shortfall // what its call's last 429 has shown

	// These describe its place in the queue.
	Queued         bool          // a limit is holding the queue back
	RecentlyQueued bool          // one did in the last minute
	Backlogged     bool          // its tenant's calls of this priority have had to wait for over a minute
	Overdue        bool          // it has been passed so often that it goes before more urgent attempts
	AtHead         time.Duration // for how long it has been the queue's head
	Behind         []Estimate    // the next few in its lane, if it is held with none in flight
	Others         Others
	OtherModels    OtherModels

	// Set by Admit.
	position position
	mark     mark
	doomed   bool // it is sent only for the server to refuse
	inMinute bool // it is counted under a configured TokensPerMinute, which may come or go during its flight
}

// uncounted is the attempt's part of [Load.Uncounted].
func (a Attempt) uncounted() int64 {
	if a.doomed {
		return 0
	}
	return a.Cost
}

// A Shortfall is what was left of a resource when the server refused a call, which must
// therefore need more than that. The zero value means that the call has not been refused.
type Shortfall struct {
	Resource string
	Left     int64
}

// A Backlog is the attempts that would go before another.
type Backlog struct {
	Attempts int
	Tokens   int64
}

// A Reason says why we refuse to send a call. The root package documents each one.
type Reason string

// The reasons.
const (
	MonthSpent    Reason = "month_spent"
	QuotaClosed   Reason = "quota_closed"
	QueueFull     Reason = "queue_full"
	WaitTooLong   Reason = "wait_too_long"
	Deadline      Reason = "deadline"
	StoreDown     Reason = "store_down"
	LongOutage    Reason = "outage"
	TooManyQuotas Reason = "too_many_quotas"
)

// A Decision says whether an attempt may go. The zero value says that it may.
type Decision struct {
	Wait            time.Duration
	Limit           string // what the attempt waits for, or is refused by
	Resource        string // that the limit counts, if it counts one
	ForSize         bool   // it waits for a window to empty, which a small one need not
	ForAllModels    bool   // it waits for a limit that other models may share
	YieldsToHurried bool   // it is leaving room, which a hurried attempt behind it may take
	Refusal         Reason // if set, waiting is of no use
}

// Goes reports whether the attempt may be sent now.
func (d Decision) Goes() bool { return d.Wait <= 0 && d.Refusal == "" }

// And returns the stricter of two decisions.
func (d Decision) And(other Decision) Decision {
	if d.Refusal == "" && (other.Refusal != "" || other.Wait > d.Wait) {
		return other
	}
	return d
}

func waitFor(limit string, wait time.Duration) Decision {
	if wait <= 0 {
		return Decision{}
	}
	return Decision{Wait: wait, Limit: limit}
}
