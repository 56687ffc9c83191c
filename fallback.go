package mistralrate

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// WithFallbacks lets a chat or FIM completion for model be answered by the first
// of others that can take it. A call moves when its model is paused for an
// outage or a lack of capacity, is closed or spent, cannot serve it in time, or
// has just failed it with a capacity 429 or a 503. An ordinary queue is no reason.
//
// The body's top-level "model" is replaced, and nothing else. The others' own
// fallbacks are not followed. A move after a failure counts against [WithMaxRetries].
func WithFallbacks(model string, others ...string) Option {
	return Option{"WithFallbacks", func(c *config) error {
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

// lookAgainEvery is how long a call waits for one model, while a better one may come back.
const lookAgainEvery = 5 * time.Second

// fallback is the layer that chooses each attempt's model. It sits right above the throttle.
type fallback struct {
	*config
	next http.RoundTripper
}

func fallbackLayer(next http.RoundTripper, c *config) http.RoundTripper {
	if len(c.fallbacks) == 0 {
		return next
	}
	return &fallback{c, next}
}

func (f *fallback) RoundTrip(req *http.Request) (*http.Response, error) {
	req, call, err := wire.Inspect(req)
	if err != nil {
		return nil, err
	}
	others, ok := f.fallbacks[call.Model]
	if !ok {
		others = f.fallbacks[f.modelOf(call)]
	}
	if len(others) == 0 || !call.Completion || call.ModelAt == (wire.Span{}) || !call.Replayable() {
		return f.next.RoundTrip(req)
	}
	defer wire.CloseBody(req) // each try opens its own
	req, h := withHistory(req)
	defer func() { h.choice = choice{} }()
	s := search{fallback: f, req: req, call: call, history: h}
	for {
		resp, err := s.run(append([]string{call.Model}, others...))
		if !errors.Is(err, quota.ErrLookAgain) {
			return resp, err
		}
	}
}

// A choice tells the throttle how the fallback layer has come by an attempt's model.
type choice struct {
	movable   bool          // there is more to try, so trouble should refuse it at once
	lookAgain time.Duration // how long it may queue before the others are asked again
	from, why string        // the call's own model and its trouble, if the attempt has moved
}

// A search looks for a model that will take one call.
type search struct {
	*fallback
	req     *http.Request
	call    *wire.Request
	history *history

	why     string // the call's own model will not do
	waitFor string // the first model that is only held

	// The most hopeful failure. It goes to the retry layer if no model serves the call.
	failure  *http.Response
	hopeless bool
	outlook  quota.Outlook
}

func (s *search) run(models []string) (*http.Response, error) {
	s.waitFor = ""
	queued := false // for a model that is serving
	for _, model := range models {
		if slices.Contains(s.history.unfit, model) {
			continue
		}
		if s.history.spent && s.history.resends >= s.maxResends {
			break
		}
		resp, err := s.send(model, choice{movable: true, lookAgain: s.queueFor()})
		if !s.movesOn(model, resp, err) {
			s.dropFailure()
			return resp, err
		}
		queued = queued || errors.Is(err, quota.ErrLookAgain)
	}
	if s.failure != nil && (!s.hopeless || s.waitFor == "") {
		s.history.outlook = s.outlook
		s.history.dropAttempt()
		return s.failure, nil
	}
	s.dropFailure()
	if queued {
		return nil, quota.ErrLookAgain
	}
	if s.waitFor == "" {
		s.waitFor = s.call.Model
	}
	return s.send(s.waitFor, choice{lookAgain: lookAgainEvery})
}

// queueFor is how long the call may queue for a fallback, or zero if it has
// no better hope. A slow model must not keep what its own could serve by now.
func (s *search) queueFor() time.Duration {
	switch {
	case s.failure != nil && !s.hopeless:
		return s.minBackoff // as long as it would have waited to be sent again
	case s.waitFor != "" && s.why == string(ReasonOutage):
		return lookAgainEvery
	}
	return 0
}

// movesOn notes what became of a try, and reports whether to try the next model.
func (s *search) movesOn(model string, resp *http.Response, err error) bool {
	own := model == s.call.Model
	if refused, ok := errors.AsType[*RefusedError](err); ok {
		s.noteRefusal(model, refused.Reason)
		return true
	}
	if resp == nil || resp.StatusCode < http.StatusBadRequest {
		return errors.Is(err, quota.ErrLookAgain)
	}
	v := judge(s.req.Context(), s.call, resp, nil)
	switch {
	case !own && resp.StatusCode < http.StatusInternalServerError && (v.cause == "" || v.hopeless):
		// A fallback that cannot take this request must not lose a call that its own model could serve.
		s.history.unfit = append(s.history.unfit, model)
		_ = resp.Body.Close()
		return true
	case v.work == mayHaveWorked || !v.safeToResend(s.call):
		return false
	case own && resp.StatusCode == http.StatusTooManyRequests && v.cause != causeCapacity && v.cause != causeClosed:
		return false // an ordinary wait
	case own:
		s.why = v.cause
	}
	if s.failure != nil && !s.hopeless {
		_ = resp.Body.Close()
		return true
	}
	s.dropFailure()
	wire.ReadFailure(s.req.Context(), resp).Release()
	s.failure, s.hopeless, s.outlook = resp, v.hopeless, s.history.outlook
	return true
}

func (s *search) noteRefusal(model string, reason Reason) {
	own, closed := model == s.call.Model, reason == ReasonQuotaClosed || reason == ReasonMonthSpent
	if own {
		s.why = string(reason)
	}
	if s.waitFor == "" && (own && !closed || reason == ReasonOutage) {
		s.waitFor = model
	}
}

func (s *search) dropFailure() {
	if s.failure != nil {
		_ = s.failure.Body.Close()
	}
	s.failure = nil
}

func (s *search) send(model string, c choice) (*http.Response, error) {
	req, err := s.call.WithModel(s.req, model)
	if err != nil {
		return nil, err
	}
	if model != s.call.Model {
		c.from, c.why = s.modelOf(s.call), s.why
	}
	s.history.choice = c
	return s.next.RoundTrip(req)
}
