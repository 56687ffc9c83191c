package mistralrate

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/stall"
)

// ErrStalled is in the error of an attempt that [WithStallTimeout] has abandoned.
var ErrStalled = stall.Err

// A RefusedError says that a call was not sent, and why. It is never retried.
type RefusedError struct {
	Model  string // or the route, where no model is named
	Reason Reason
	Wait   time.Duration // the least that the call would have had to wait; zero if unknown

	limit  string
	answer string
	cause  error
}

// A Reason is why a call was refused. Later releases may add more.
type Reason string

// The reasons for a [RefusedError].
const (
	// ReasonMonthSpent means that the call does not fit a configured monthly limit.
	ReasonMonthSpent Reason = "month_spent"
	// ReasonQuotaClosed means that the server has just said that the plan lacks
	// the model, or that its day or month is spent.
	ReasonQuotaClosed Reason = "quota_closed"
	// ReasonQueueFull means that the queue is at the bound of [WithMaxQueue].
	ReasonQueueFull Reason = "queue_full"
	// ReasonWaitTooLong means that the wait passes the bound of [WithMaxWait].
	ReasonWaitTooLong Reason = "wait_too_long"
	// ReasonDeadline means that the wait passes the context's deadline, or the
	// timeout that the SDK has stated. The error matches [context.DeadlineExceeded].
	ReasonDeadline Reason = "deadline"
	// ReasonStoreDown means that the store failed, under [WithStoreRequired].
	// The error wraps the store's.
	ReasonStoreDown Reason = "store_down"
	// ReasonOutage means that the server has turned every attempt away, with
	// whatever status, for as long as [WithMaxOutage] allows, or is sure to. For a
	// host that has never answered, that is 20 seconds.
	ReasonOutage Reason = "outage"
	// ReasonTooManyQuotas means that the call needs a new quota, while 16,384
	// others are in use or have a limit in force.
	ReasonTooManyQuotas Reason = "too_many_quotas"
)

var reasonTexts = map[Reason]string{
	ReasonMonthSpent:    "the month's tokens are spent",
	ReasonQuotaClosed:   "the server says that the quota is zero or spent",
	ReasonQueueFull:     "the queue is full",
	ReasonWaitTooLong:   "the wait is too long",
	ReasonDeadline:      "the wait passes the deadline",
	ReasonStoreDown:     "the shared store is unavailable",
	ReasonOutage:        "the server is turning every call away",
	ReasonTooManyQuotas: "too many models and keys are in use",
}

func refusedError(model string, r *quota.RefusalError) *RefusedError {
	e := &RefusedError{
		Model:  model,
		Reason: Reason(r.Reason),
		Wait:   r.Wait,
		limit:  r.Limit,
		answer: r.Answer,
		cause:  r.Cause,
	}
	if e.Reason == ReasonDeadline {
		e.cause = context.DeadlineExceeded
	}
	return e
}

func (e *RefusedError) Error() string {
	text := fmt.Sprintf("mistralrate: call to %q refused: %s", e.Model, reasonTexts[e.Reason])
	if details := e.details(); len(details) > 0 {
		text += " (" + strings.Join(details, "; ") + ")"
	}
	if cause := e.quotableCause(); cause != nil {
		text += ": " + cause.Error()
	}
	return text
}

func (e *RefusedError) details() []string {
	var details []string
	if e.answer != "" {
		details = append(details, "last answer: "+e.answer)
	} else if e.limit != "" {
		details = append(details, e.limit)
	}
	// Nobody knows when a closed quota, a server or a store will be back.
	waitIsKnown := e.Reason != ReasonQuotaClosed && e.Reason != ReasonOutage && e.Reason != ReasonStoreDown
	if e.Wait > 0 && waitIsKnown {
		details = append(details, fmt.Sprint("wait at least ", e.Wait.Round(time.Millisecond)))
	}
	return details
}

// quotableCause returns the part of the cause that may be printed, or nil. The cause of an
// outage is another call's error, which may hold a key or a prompt unless it is the network's.
func (e *RefusedError) quotableCause() error {
	if e.Reason != ReasonOutage {
		return e.cause
	}
	if network, ok := errors.AsType[*net.OpError](e.cause); ok {
		return network
	}
	return nil
}

// Unwrap returns the error behind [ReasonDeadline] or [ReasonStoreDown]. For
// [ReasonOutage] it returns the error of the last attempt, if that had no response.
func (e *RefusedError) Unwrap() error { return e.cause }

// Timeout reports whether the reason is [ReasonDeadline], for [net/url.Error.Timeout].
func (e *RefusedError) Timeout() bool { return e.Reason == ReasonDeadline }
