package wire

import (
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"unicode"
)

// maxName bounds a model's name, in bytes.
const maxName = 256

// A Request is what was learnt from one look at an HTTP request.
type Request struct {
	Route
	Fields
	url     *url.URL
	payload payload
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
func (r *Request) Replayable() bool { return r.payload.replayable() }

// Inspect reads req and returns a request to send in its place, leaving req
// as it was. The result carries what was learnt, so the layers below do not
// read it again unless something between has replaced the body.
//
// On error the body has been closed.
func Inspect(req *http.Request) (*http.Request, *Request, error) {
	if b, ok := req.Body.(*requestBody); ok && !b.touched.Load() && b.request.url == req.URL {
		return req, b.request, nil
	}
	if req.URL == nil {
		CloseBody(req)
		return nil, nil, errors.New("mistralrate: request has no URL")
	}
	route, model := routeOf(req.Method, req.URL.Path)
	r := &Request{Route: route}
	if req.Body != nil && req.Body != http.NoBody {
		if err := r.payload.read(req); err != nil {
			return nil, nil, err
		}
		if route.Operation != "" {
			r.payload.scan(func(body io.Reader) { r.Fields = readFields(headerValue(req.Header, "Content-Type"), body) })
		}
		req = r.attach(req)
	}
	if model != "" {
		r.Model, r.ModelAt = model, Span{}
	}
	r.Hidden = r.Hidden || r.Agent != "" || !r.Replayable() || r.Name == conversation.Name && r.Model == ""
	r.Model, r.Agent = CleanName(r.Model), CleanName(r.Agent)
	return req, r, nil
}

func (r *Request) attach(req *http.Request) *http.Request {
	out := *req
	r.url = req.URL
	out.Body, out.GetBody = r.body(r.payload.first()), nil
	if r.payload.replayable() {
		out.GetBody = r.getBody
	}
	return &out
}

func (r *Request) getBody() (io.ReadCloser, error) {
	body, err := r.payload.again()
	if err != nil {
		return nil, err
	}
	return r.body(body), nil
}

func (r *Request) body(b readCloser) io.ReadCloser {
	if r.payload.size == 0 {
		return http.NoBody
	}
	return &requestBody{readCloser: b, request: r}
}

// A requestBody lets the layers below find what Inspect has learnt.
type requestBody struct {
	readCloser
	request *Request
	touched atomic.Bool
}

func (b *requestBody) Read(p []byte) (int, error) {
	b.touched.Store(true)
	return b.readCloser.Read(p)
}

// WriteTo hands bytes that are in memory to w without a copy.
func (b *requestBody) WriteTo(w io.Writer) (int64, error) {
	b.touched.Store(true)
	return io.Copy(w, b.Reader)
}

// headerValue is Header.Get for a name that is known to be canonical.
func headerValue(h http.Header, name string) string {
	if values := h[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}

// CloseBody closes req's body, as a RoundTripper must when it does not send it.
func CloseBody(req *http.Request) {
	if req.Body != nil {
		_ = req.Body.Close()
	}
}

var scanners = sync.Pool{New: func() any { return new(scanner) }}

func readFields(contentType string, body io.Reader) Fields {
	if strings.HasPrefix(strings.ToLower(contentType), "multipart/") {
		_, params, _ := mime.ParseMediaType(contentType)
		return readForm(multipart.NewReader(body, params["boundary"]))
	}
	s := scanners.Get().(*scanner)
	defer func() { *s = scanner{}; scanners.Put(s) }()
	_, _ = io.Copy(s, body) // what cannot be read is still sent, and fails there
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
