package mistralrate

import (
	"net/http"

	"github.com/mistralrate/mistralrate/internal/wire"
)

// A Class is what the function given to [WithClassifier] or [WithErrorClassifier] makes of a failure.
type Class int

// The classes. Any other value is taken for ClassDefault.
const (
	// ClassDefault leaves the decision to the transport.
	ClassDefault Class = iota
	// ClassRejected blames the request. Its answer or error is returned at once, and holds no other call.
	ClassRejected
	// ClassBusy says that the server did no work, and that the call should be sent again.
	ClassBusy
)

// A classifier holds the user's rules, which have the last word on a failure. Either may be nil.
type classifier struct {
	answers func(resp *http.Response, body []byte) Class
	errors  func(err error) Class
}

func (c classifier) hasRules() bool { return c.answers != nil || c.errors != nil }

func (c classifier) classOfAnswer(req *http.Request, resp *http.Response, failure *wire.Failure) Class {
	if c.answers == nil || resp.StatusCode < http.StatusBadRequest {
		return ClassDefault
	}
	shown := *resp
	shown.Request = req
	shown.Body = http.NoBody
	return c.answers(&shown, failure.Head())
}

func (c classifier) classOfError(err error) Class {
	if c.errors == nil {
		return ClassDefault
	}
	return c.errors(err)
}
