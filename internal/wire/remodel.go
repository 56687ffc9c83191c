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
	out, call := new(*req), r
	if model != r.Model {
		value, _ := json.Marshal(model) // A string always marshals.
		growth := int64(len(value)) - (r.ModelAt.End - r.ModelAt.Start)
		call = &Request{Route: r.Route, Fields: r.Fields, Project: r.Project, MayHold: r.MayHold, url: r.url, length: r.length + growth, payload: r.payload}
		call.Model, call.ModelAt.End = CleanName(model), r.ModelAt.End+growth
		call.edits = append(slices.Clip(r.edits), edit{r.ModelAt, value})
		if out.ContentLength > 0 {
			out.ContentLength += growth
		}
		out.Header = req.Header.Clone()
		out.Header.Del("Content-Length")
	}
	var err error
	out.GetBody = call.getBody
	out.Body, err = call.getBody()
	return out, call, err
}

// An edit replaces a span of a body as it is read.
type edit struct {
	at    Span
	value []byte
}

func (e edit) apply(body io.Reader) io.Reader {
	old := skipped{io.LimitReader(body, e.at.End-e.at.Start)}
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
