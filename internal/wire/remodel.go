package wire

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"slices"
)

// WithModel is [Inspect] for a copy of req, of which r was learnt, with a fresh body that names
// model. No other byte differs, and none is copied. r must be replayable and have a ModelAt.
func (r *Request) WithModel(req *http.Request, model string) (*http.Request, *Request, error) {
	out := new(*req)
	call := r
	if model != r.Model {
		call = r.renamed(model)
		if out.ContentLength > 0 {
			out.ContentLength += call.length - r.length
		}
		out.Header = req.Header.Clone()
		out.Header.Del("Content-Length")
	}
	var err error
	out.GetBody = call.getBody
	out.Body, err = call.getBody()
	return out, call, err
}

// renamed returns a copy of r whose body names model.
func (r *Request) renamed(model string) *Request {
	value, _ := json.Marshal(model) // A string always marshals.
	growth := int64(len(value)) - (r.ModelAt.End - r.ModelAt.Start)
	call := &Request{
		Route:   r.Route,
		Fields:  r.Fields,
		Project: r.Project,
		MayHold: r.MayHold,
		MayWait: r.MayWait,
		url:     r.url,
		length:  r.length + growth,
		payload: r.payload,
		edits:   append(slices.Clip(r.edits), edit{at: r.ModelAt, value: value}),
	}
	call.Model = CleanName(model)
	call.ModelAt.End += growth
	return call
}

// An edit replaces a span of a body as it is read.
type edit struct {
	at    Span
	value []byte
}

func (e edit) apply(body io.Reader) io.Reader {
	old := skipped{source: io.LimitReader(body, e.at.End-e.at.Start)}
	return io.MultiReader(io.LimitReader(body, e.at.Start), old, bytes.NewReader(e.value), body)
}

// skipped reads its source to the end, and yields nothing.
type skipped struct{ source io.Reader }

func (s skipped) Read([]byte) (int, error) {
	if _, err := io.Copy(io.Discard, s.source); err != nil {
		return 0, err
	}
	return 0, io.EOF
}
