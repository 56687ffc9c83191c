package mistraltest

import (
	"cmp"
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
	stop := context.AfterFunc(ctx, func() { writer.CloseWithError(ctx.Err()) })
	go func() {
		defer cancel()
		defer close(w.status)
		defer func() {
			if v := recover(); v != nil && v != http.ErrAbortHandler { //nolint:errorlint // A panic's value is not wrapped.
				panic(v)
			}
			stop()
			_ = inbound.Body.Close()
			writer.CloseWithError(ctx.Err())
		}()
		s.ServeHTTP(w, inbound)
	}()

	status, answered := <-w.status
	if err := req.Context().Err(); err != nil || !answered {
		return nil, cmp.Or(err, io.ErrUnexpectedEOF)
	}
	return &http.Response{
		Status: fmt.Sprintf("%d %s", status, http.StatusText(status)), StatusCode: status,
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: w.header, Body: pipeBody{reader, cancel}, ContentLength: -1, Request: req,
	}, nil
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
