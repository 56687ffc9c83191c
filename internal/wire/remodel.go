package wire

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
)

// WithModel returns a copy of req, of which r was learnt, with a fresh body that
// names model. No other byte differs. r must be replayable and have a ModelAt.
func (r *Request) WithModel(req *http.Request, model string) (*http.Request, error) {
	out := *req
	out.GetBody = r.getBody
	if model != r.Model {
		value, _ := json.Marshal(model) // a string always marshals
		out.GetBody = func() (io.ReadCloser, error) { return r.spliced(value) }
		if out.ContentLength > 0 {
			out.ContentLength += int64(len(value)) - (r.ModelAt.End - r.ModelAt.Start)
		}
		out.Header = req.Header.Clone()
		out.Header.Del("Content-Length")
	}
	var err error
	out.Body, err = out.GetBody()
	if r.sentOnce() {
		out.GetBody = nil // or the next layer would take it for the caller's
	}
	return &out, err
}

func (r *Request) spliced(value []byte) (io.ReadCloser, error) {
	body, err := r.getBody()
	if err != nil {
		return nil, err
	}
	old := skipped{io.LimitReader(body, r.ModelAt.End-r.ModelAt.Start)}
	return readCloser{io.MultiReader(io.LimitReader(body, r.ModelAt.Start), old, bytes.NewReader(value), body), body}, nil
}

// skipped reads its source to the end, and yields nothing.
type skipped struct{ source io.Reader }

func (s skipped) Read([]byte) (int, error) {
	if _, err := io.Copy(io.Discard, s.source); err != nil {
		return 0, err
	}
	return 0, io.EOF
}
