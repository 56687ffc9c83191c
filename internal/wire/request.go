package wire

import (
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"strings"
	"unicode"
)

// maxName bounds a model's name, in bytes.
const maxName = 256

// A Request is what was learnt from one look at an HTTP request.
type Request struct {
	Route
	Fields
	payload *payload // nil if there is no body
}

// Fields are the parts of a request body that bear on its cost.
type Fields struct {
	Model     string
	Agent     string
	Stream    bool
	MaxTokens int64 // zero if absent
	Text      int64 // bytes of text, however they are escaped or spaced
	Media     int   // images, recordings and documents
}

// Subject is the model, or failing that the agent, or failing that the route.
func (r *Request) Subject() string {
	switch {
	case r.Model != "":
		return r.Model
	case r.Agent != "":
		return r.Agent
	}
	return r.Name
}

// Replayable reports whether the request can be sent more than once.
func (r *Request) Replayable() bool { return r.payload == nil || r.payload.replayable() }

// Inspect reads req and returns a request to send in its place, leaving req
// as it was. The result carries what was learnt, so the layers below do not
// read it again unless something between has replaced the body.
//
// On error the body has been closed.
func Inspect(req *http.Request) (*http.Request, *Request, error) {
	if b, ok := req.Body.(*requestBody); ok && !b.touched.Load() && b.url == req.URL {
		return req, b.request, nil
	}
	if req.URL == nil {
		CloseBody(req)
		return nil, nil, errors.New("mistralrate: request has no URL")
	}
	route, model := routeOf(req.Method, req.URL.Path)
	r := &Request{Route: route}
	if req.Body != nil && req.Body != http.NoBody {
		var err error
		if r.payload, err = readPayload(req); err != nil {
			return nil, nil, err
		}
		if route.Operation != "" {
			contentType := req.Header.Get("Content-Type")
			r.payload.scan(func(body io.Reader) { r.Fields = readFields(contentType, body) })
		}
		req = r.attach(req)
	}
	if model != "" {
		r.Model = model
	}
	r.Model, r.Agent = CleanName(r.Model), CleanName(r.Agent)
	return req, r, nil
}

func (r *Request) attach(req *http.Request) *http.Request {
	out := *req
	wrap := func(body io.ReadCloser) io.ReadCloser {
		if r.payload.size == 0 {
			return http.NoBody
		}
		return &requestBody{ReadCloser: body, request: r, url: req.URL}
	}
	out.Body, out.GetBody = wrap(r.payload.first()), nil
	if r.payload.replayable() {
		out.GetBody = func() (io.ReadCloser, error) {
			body, err := r.payload.again()
			if err != nil {
				return nil, err
			}
			return wrap(body), nil
		}
	}
	return &out
}

// CloseBody closes req's body, as a RoundTripper must when it does not send it.
func CloseBody(req *http.Request) {
	if req.Body != nil {
		_ = req.Body.Close()
	}
}

func readFields(contentType string, body io.Reader) Fields {
	if strings.HasPrefix(strings.ToLower(contentType), "multipart/") {
		_, params, _ := mime.ParseMediaType(contentType)
		return readForm(multipart.NewReader(body, params["boundary"]))
	}
	var s scanner
	_, _ = io.Copy(&s, body) // what cannot be read is still sent, and fails there
	return s.Fields
}

func readForm(form *multipart.Reader) (f Fields) {
	for {
		part, err := form.NextRawPart()
		if err != nil {
			return f
		}
		if name := part.FormName(); name == "model" || name == "stream" {
			value, _ := io.ReadAll(io.LimitReader(part, maxName))
			if text := strings.TrimSpace(string(value)); name == "model" {
				f.Model = text
			} else {
				f.Stream = strings.EqualFold(text, "true")
			}
		}
	}
}

// CleanName makes a name from the wire safe to keep and to print: bounded,
// valid UTF-8 and free of control characters.
func CleanName(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return unicode.ReplacementChar
		}
		return r
	}, name[:min(len(name), maxName)])
}
