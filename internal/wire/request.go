package wire

import (
	"cmp"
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
	Conversation string // the id of the one that it continues
	Deployment   string // on Azure, the one that the path names
	Project      string // on Vertex AI, the project and region whose quota it draws on

	// MayHold, if set, says whether so many bytes of the answer may be held in memory.
	// An answer for which there is no room is passed on as it comes.
	MayHold func(size int) bool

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
	if b, ok := req.Body.(*requestBody); ok && b.read.Load() == 0 && b.request.url == req.URL {
		if req.GetBody == nil && b.request.Replayable() {
			req = new(*req)
			req.GetBody = b.request.getBody
		}
		return req, b.request, nil
	}
	if req.URL == nil {
		CloseBody(req)
		return nil, nil, errors.New("mistralrate: request has no URL")
	}
	to := targetOf(req.Method, req.URL)
	r := &Request{Route: to.Route}
	if req.Body != nil && req.Body != http.NoBody {
		if err := r.payload.read(req); err != nil {
			return nil, nil, err
		}
		if r.Operation != "" {
			r.payload.scan(func(body io.Reader) { r.Fields = readFields(headerValue(req.Header, "Content-Type"), body) })
		}
		req = r.attach(req)
	}
	if r.Operation != "" {
		r.identify(to)
		r.weigh(req, to)
	}
	return req, r, nil
}

// identify decides what runs, from URL and body together.
func (r *Request) identify(to target) {
	if to.model != "" || to.deployment != "" {
		r.Model, r.ModelAt = cmp.Or(to.model, r.Model, to.deployment), Span{}
	}
	r.Model, r.Agent = CleanName(r.Model), CleanName(r.Agent)
	r.Conversation, r.Project, r.Deployment = CleanName(to.conversation), CleanName(to.project), CleanName(to.deployment)

	if to.model != "" && r.Completion { // Vertex AI has one path for every kind of model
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
	encoded, exact := encodingOf(req.Header) != "", req.URL.Path == r.Name
	unread := encoded || !r.Replayable()
	named := r.Model != "" || r.Agent != "" || OnAzure(req.URL.Hostname()) // where a host may serve one model
	prompted := r.input != otherField && (r.Conversation == "" || r.input == inputField)
	// Any service may have a path that ends as one of Mistral's does, and a "model" of its own.
	if !exact && !unread && !prompted && (!named || to.commonplace) {
		r.Route, r.Conversation = modelless(req.Method, req.URL.Path), ""
		return
	}
	harmless := named && !r.acts && r.Agent == ""
	if encoded { // only a call that generates can run a tool
		harmless = exact && !r.Generates
	}
	r.Repeatable = r.Repeatable && harmless
	r.Hidden = r.Hidden || unread || r.Agent != "" || r.Conversation != ""
}

// WithoutReplay guards base. Given a GetBody, net/http sends a request again after
// some errors that leave its fate unknown, so one that Inspect has added is
// taken off a call that must not run twice. Inspect puts it back for any layer below.
func WithoutReplay(base http.RoundTripper) http.RoundTripper { return replayGuard{base} }

type replayGuard struct{ base http.RoundTripper }

func (g replayGuard) RoundTrip(req *http.Request) (*http.Response, error) {
	if b, ok := req.Body.(*requestBody); ok && req.GetBody != nil && b.request.sentOnce() {
		req = new(*req)
		req.GetBody = nil
	}
	return g.base.RoundTrip(req)
}

// sentOnce reports whether net/http must not, and on its own could not, send the request again.
func (r *Request) sentOnce() bool { return !r.Repeatable && r.payload.getBody == nil }

func (r *Request) attach(req *http.Request) *http.Request {
	out := *req
	r.url, r.length = req.URL, max(req.ContentLength, r.payload.size)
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
	for _, e := range r.edits {
		b.Reader = e.apply(b.Reader)
	}
	return &requestBody{readCloser: b, request: r}
}

// A requestBody lets the layers below find what Inspect has learnt.
type requestBody struct {
	readCloser
	request *Request
	read    atomic.Int64 // bytes
}

func (b *requestBody) Read(p []byte) (int, error) {
	n, err := b.readCloser.Read(p)
	b.count(int64(n))
	return n, err
}

// WriteTo hands bytes that are in memory to w without a copy.
func (b *requestBody) WriteTo(w io.Writer) (int64, error) {
	n, err := io.Copy(w, b.Reader)
	b.count(n)
	return n, err
}

func (b *requestBody) count(n int64) {
	if read, size := b.read.Add(n), b.request.length; read >= size && read-n < size {
		b.request.taken.Add(1)
	}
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
