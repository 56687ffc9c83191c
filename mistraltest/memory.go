package mistraltest

import (
	"context"
	"fmt"
	"io"
	"net/http"
)

// RoundTrip implements [http.RoundTripper] in memory, for any host.
func (s *Server) RoundTrip(req *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancel(req.Context())
	inbound := req.WithContext(ctx)
	if inbound.Body == nil {
		inbound.Body = http.NoBody
	}
	reader, writer := io.Pipe()
	w := &pipeResponse{PipeWriter: writer, header: http.Header{}, status: make(chan int, 1)}
	go func() {
		defer cancel()
		s.serveInto(w, inbound)
	}()

	status, answered := <-w.status
	if err := req.Context().Err(); err != nil {
		return nil, err
	}
	if !answered {
		return nil, io.ErrUnexpectedEOF
	}
	return &http.Response{
		Status:        fmt.Sprintf("%d %s", status, http.StatusText(status)),
		StatusCode:    status,
		Proto:         "HTTP/1.1",
		ProtoMajor:    1,
		ProtoMinor:    1,
		Header:        w.header,
		Body:          pipeBody{PipeReader: reader, hangUp: cancel},
		ContentLength: -1,
		Request:       req,
	}, nil
}

// serveInto does what net/http does around a handler: it breaks the response
// when the caller leaves or the handler aborts, and closes the request's body.
func (s *Server) serveInto(w *pipeResponse, r *http.Request) {
	ctx := r.Context()
	closePipe := func() { w.CloseWithError(ctx.Err()) }
	stopWatching := context.AfterFunc(ctx, closePipe)
	defer func() {
		if v := recover(); v != nil && v != http.ErrAbortHandler { //nolint:errorlint // A panic's value is not wrapped.
			panic(v)
		}
		stopWatching()
		_ = r.Body.Close()
		closePipe()
		close(w.status)
	}()
	s.ServeHTTP(w, r)
}

// A pipeResponse hands what the handler writes straight to the caller.
type pipeResponse struct {
	*io.PipeWriter
	header http.Header
	status chan int
}

func (w *pipeResponse) Header() http.Header    { return w.header }
func (w *pipeResponse) WriteHeader(status int) { w.status <- status }

type pipeBody struct {
	*io.PipeReader
	hangUp context.CancelFunc
}

func (b pipeBody) Close() error {
	b.hangUp()
	return b.PipeReader.Close()
}
