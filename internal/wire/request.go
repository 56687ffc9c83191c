package wire

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
)

// A Request is what was learnt from one look at an HTTP request.
type Request struct {
	Route
	Fields
	Conversation string // the id of the one that it continues
	Deployment   string // on Azure, the one that the path names
	Project      string // on Vertex AI, the project and region whose quota it draws on

	// MayHold, if set, says whether so many bytes of the answer may be held in memory.
	// An answer for which there is no room is passed on as it comes.
	MayHold func(size int) bool

	// MayWait, if set, is asked each time that the server sends a comment or white space in
	// place of its answer. If it says no, the answer is passed on as it comes.
	MayWait func() bool

	taken   atomic.Int64
	length  int64 // of the body, as far as is known
	url     *url.URL
	payload payload
	edits   []edit // to the payload, for a fallback
}

// Subject is the model, or failing that the agent, or failing that the route.
func (r *Request) Subject() string { return cmp.Or(r.Model, r.Agent, r.Name) }

// Taken counts the times that the body has been read to its end. An attempt
// that does not add to it cannot have been worked on.
func (r *Request) Taken() int64 { return r.taken.Load() }

// Replayable reports whether the request can be sent more than once.
func (r *Request) Replayable() bool { return r.payload.replayable() }

// Inspect reads req and returns a request to send in its place, leaving req
// as it was. The result carries what was learnt, so the layers below do not
// read it again unless something between has replaced the body.
//
// On error the body has been closed.
func Inspect(req *http.Request) (*http.Request, *Request, error) {
	if call := inspected(req); call != nil {
		if req.GetBody == nil && call.Replayable() {
			req = new(*req)
			req.GetBody = call.getBody
		}
		return req, call, nil
	}
	if req.URL == nil {
		CloseBody(req)
		return nil, nil, errors.New("mistralrate: request has no URL")
	}
	to := targetOf(req.Method, req.URL)
	call := &Request{Route: to.Route}
	if req.Body != nil && req.Body != http.NoBody {
		if err := call.readBody(req, to); err != nil {
			return nil, nil, err
		}
		req = call.attach(req)
	}
	if call.Operation != "" {
		call.identify(to)
		call.weigh(req, to)
	}
	return req, call, nil
}

// inspected returns what a layer above has learnt of req, or nil if none has or req has changed since.
func inspected(req *http.Request) *Request {
	body, ok := req.Body.(*requestBody)
	if !ok || body.read.Load() > 0 || body.request.url != req.URL {
		return nil
	}
	return body.request
}

func (r *Request) readBody(req *http.Request, to target) error {
	if mayBeDuplex(req, to) {
		r.Route = modelless(req.Method, req.URL.Path)
		r.payload = payload{rest: req.Body, getBody: req.GetBody}
		return nil
	}
	if err := r.payload.read(req); err != nil {
		return err
	}
	if r.Operation != "" {
		r.payload.scan(func(body io.Reader) {
			r.Fields = readFields(HeaderValue(req.Header, "Content-Type"), body)
		})
	}
	return nil
}

// mayBeDuplex reports whether req's body may wait for the answer, and so must not be read first.
// That needs a pipe or a body of unknown length, and a service that is not Mistral's.
func mayBeDuplex(req *http.Request, to target) bool {
	_, piped := req.Body.(*io.PipeReader)
	mayWait := piped || (req.ContentLength <= 0 && inMemory(req.Body) == nil)
	return mayWait && !isForMistral(req, to)
}

// isForMistral judges by req's URL and headers alone.
func isForMistral(req *http.Request, to target) bool {
	if to.Operation != "" && !to.commonplace {
		return true
	}
	if strings.HasSuffix(strings.ToLower(req.URL.Hostname()), ".mistral.ai") {
		return true
	}
	// A path that only resembles one of Mistral's needs the kind of body that Mistral takes as well.
	contentType := HeaderValue(req.Header, "Content-Type")
	if isForm(contentType) {
		return to.Name != otherRoute
	}
	// JSON says little, since any service may stream it to an agent or a conversation of its own.
	endsInModelRoute := to.Operation != "" && to.conversation == ""
	return endsInModelRoute && hasPrefixFold(contentType, "application/json")
}

// identify decides what runs, from URL and body together.
func (r *Request) identify(to target) {
	if to.model != "" || to.deployment != "" {
		r.Model = cmp.Or(to.model, r.Model, to.deployment)
		r.ModelAt = Span{}
	}
	r.Model = CleanName(r.Model)
	r.Agent = CleanName(r.Agent)
	r.Conversation = CleanName(to.conversation)
	r.Project = CleanName(to.project)
	r.Deployment = CleanName(to.deployment)

	if to.model != "" && r.Completion { // Vertex AI has one path for every kind of model.
		switch r.input {
		case documentField:
			r.Route = ocr
		case promptField:
			r.Route = fim
		}
	}
}

// weigh decides whether the call is a model's after all, and whether it may run twice.
func (r *Request) weigh(req *http.Request, to target) {
	exactPath := req.URL.Path == r.Name
	compressed := encodingOf(req.Header) != ""
	unread := compressed || !r.Replayable()
	named := r.Model != "" || r.Agent != "" || OnAzure(req.URL.Hostname()) // where a host may serve one model

	// Any service may have a path that ends as one of Mistral's does, and a "model" of its own.
	namedOnRarePath := named && !to.commonplace
	bodyFits := unread || r.hasPrompt() || namedOnRarePath
	if !exactPath && !bodyFits {
		r.Route = modelless(req.Method, req.URL.Path)
		r.Conversation = ""
		return
	}

	harmless := named && !r.acts && r.Agent == ""
	if compressed { // Only a call that generates can run a tool.
		harmless = exactPath && !r.Generates
	}
	r.Repeatable = r.Repeatable && harmless
	hasStoredPrompt := r.Agent != "" || r.Conversation != ""
	r.Hidden = r.Hidden || unread || hasStoredPrompt
}

// hasPrompt reports whether the body has a prompt under a key that its route takes.
func (r *Request) hasPrompt() bool {
	if r.Conversation != "" {
		return r.input == inputField
	}
	return r.input != otherField
}

// HeaderValue is a faster Header.Get, for a name that is known to be canonical.
func HeaderValue(h http.Header, name string) string {
	if values := h[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}

func hasPrefixFold(text, prefix string) bool {
	return len(text) >= len(prefix) && strings.EqualFold(text[:len(prefix)], prefix)
}

// CloseBody closes req's body, as a RoundTripper must when it does not send it.
func CloseBody(req *http.Request) {
	if req.Body != nil {
		_ = req.Body.Close()
	}
}
