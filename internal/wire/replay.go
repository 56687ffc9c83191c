package wire

import (
	"io"
	"net/http"
	"sync/atomic"
)

// A requestBody is the body of one attempt. It lets the layers below find what Inspect has learnt.
type requestBody struct {
	readCloser
	request *Request
	read    atomic.Int64 // bytes
}

// attach returns a copy of req whose Body and GetBody come from r.
func (r *Request) attach(req *http.Request) *http.Request {
	r.url = req.URL
	r.length = max(req.ContentLength, r.payload.size)
	out := new(*req)
	out.Body = r.body(r.payload.first())
	out.GetBody = nil
	if r.Replayable() {
		out.GetBody = r.getBody
	}
	return out
}

func (r *Request) getBody() (io.ReadCloser, error) {
	body, err := r.payload.again()
	if err != nil {
		return nil, err
	}
	return r.body(body), nil
}

func (r *Request) body(b readCloser) io.ReadCloser {
	if r.payload.isEmpty() {
		return http.NoBody
	}
	for _, e := range r.edits {
		b.Reader = e.apply(b.Reader)
	}
	return &requestBody{readCloser: b, request: r}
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
	after := b.read.Add(n)
	before := after - n
	if before < b.request.length && after >= b.request.length {
		b.request.taken.Add(1)
	}
}

// WithoutReplay guards base. Given a GetBody, net/http sends a request again after
// some errors that leave its fate unknown, so one that Inspect has added is
// taken off a call that must not run twice. Inspect puts it back for any layer below.
func WithoutReplay(base http.RoundTripper) http.RoundTripper { return replayGuard{base: base} }

type replayGuard struct{ base http.RoundTripper }

func (g replayGuard) RoundTrip(req *http.Request) (*http.Response, error) {
	body, ok := req.Body.(*requestBody)
	if ok && req.GetBody != nil && body.request.sentOnce() {
		req = new(*req)
		req.GetBody = nil
	}
	return g.base.RoundTrip(req)
}

// sentOnce reports whether net/http must not, and on its own could not, send the request again.
func (r *Request) sentOnce() bool { return !r.Repeatable && r.payload.getBody == nil }
