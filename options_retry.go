package mistralrate

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
)

// WithMaxOutage bounds how long a call waits while the server turns every
// attempt away. The call then ends with its last answer, or with [ReasonOutage]
// if it was never sent. An attempt that is in flight is not cut short. The
// default is 10 minutes, or twice [WithMaxRetryAfter] if that is more.
func WithMaxOutage(d time.Duration) Option {
	return Option{name: "WithMaxOutage", usedBy: retryLayer | throttleLayer, apply: func(c *config) error {
		c.maxOutage = d
		return check(d > 0, "%v is not positive", d)
	}}
}

// WithMaxRetries caps how often a call may be sent again, moves to a fallback
// model included, and lets every backoff grow to the longest.
//
// Without it, a call gets 5 attempts, 3 for a 500 and 30 for a 429. It gets 30
// while retries are working for other calls, and keeps trying through an outage.
func WithMaxRetries(n int) Option {
	return Option{name: "WithMaxRetries", usedBy: retryLayer | throttleLayer, apply: func(c *config) error {
		c.policy.maxRetries = min(n, noMaxRetries-1)
		return check(n >= 0, "%d is negative", n)
	}}
}

// WithBackoff sets the first and the longest wait between attempts, by default
// 1 s and 60 s. Waits double, and each is cut by up to half at random. A quota's
// pause starts at first too.
func WithBackoff(first, longest time.Duration) Option {
	return Option{name: "WithBackoff", usedBy: retryLayer | throttleLayer, apply: func(c *config) error {
		c.policy.backoff = breaker.Backoff{First: first, Longest: longest}
		return check(0 < first && first <= longest, "need 0 < first ≤ longest, have %v and %v", first, longest)
	}}
}

// WithMaxRetryAfter sets the longest Retry-After that is waited for. A response
// that asks for more is returned at once. The default is 2 minutes.
func WithMaxRetryAfter(d time.Duration) Option {
	return Option{name: "WithMaxRetryAfter", usedBy: retryLayer | throttleLayer, apply: func(c *config) error {
		c.policy.maxRetryAfter = d
		return check(d > 0, "%v is not positive", d)
	}}
}

// WithStallTimeout abandons an attempt that brings no header and no byte for d,
// and sends it again if that is safe and no byte has reached the caller. Time in
// the queue, and time that the caller spends not reading, do not count.
//
// A call that does not stream is silent until it is done, so d must be longer
// than the slowest such call. Zero, the default, is no timeout.
func WithStallTimeout(d time.Duration) Option {
	return Option{name: "WithStallTimeout", usedBy: throttleLayer, apply: func(c *config) error {
		c.stallTimeout = d
		return check(d >= 0, "%v is negative", d)
	}}
}

// WithFallbacks lets a chat or FIM completion for model be answered by the first
// of others that can take it. A call moves when its model has just failed it with a
// capacity 429 or a 503, is paused for an outage, has given only 429s for a minute,
// is missing from the plan, or cannot serve it in time. An ordinary queue is no reason.
//
// The body's top-level "model" is replaced, and nothing else. The others' own
// fallbacks are not followed. A move after a failure counts against [WithMaxRetries].
func WithFallbacks(model string, others ...string) Option {
	return Option{name: "WithFallbacks", usedBy: throttleLayer, apply: func(c *config) error {
		for _, other := range others {
			if other == "" || other == model {
				return fmt.Errorf("%q cannot fall back to %q", model, other)
			}
			if !slices.Contains(c.fallbacks[model], other) {
				c.fallbacks[model] = append(c.fallbacks[model], other)
			}
		}
		return errors.Join(check(model != "", "the model is empty"), check(len(others) > 0, "%q is given no fallback", model))
	}}
}

// WithClassifier gives classify the last word on each answer with a status of
// 400 or above. It gets up to 64 KiB of the body, decompressed, and a response
// with no body of its own; the caller still gets all of it. Calls run it, so it
// should be quick and safe for concurrent use.
func WithClassifier(classify func(resp *http.Response, body []byte) Class) Option {
	return Option{name: "WithClassifier", usedBy: retryLayer | throttleLayer, apply: func(c *config) error {
		c.classifier.answers = classify
		return check(classify != nil, "the function is nil")
	}}
}

// WithErrorClassifier gives classify the last word on each error of the base, and on
// each answer that breaks before its content. It is not asked once the call's context has
// ended. Calls run it, so it should be quick and safe for concurrent use.
func WithErrorClassifier(classify func(err error) Class) Option {
	return Option{name: "WithErrorClassifier", usedBy: retryLayer | throttleLayer, apply: func(c *config) error {
		c.classifier.errors = classify
		return check(classify != nil, "the function is nil")
	}}
}
