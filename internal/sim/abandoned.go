package sim

import (
	"context"
	"io"
	"net/http"
)

// serveToTheEnd finishes and charges the call even if its caller leaves.
func (s *server) serveToTheEnd(ctx context.Context, c *call) (*http.Response, error) {
	type answer struct {
		resp *http.Response
		err  error
	}
	answers := make(chan answer)
	go func() {
		resp, err := s.serve(context.WithoutCancel(ctx), c) //nolint:bodyclose // Whoever gets it closes it.
		select {
		case answers <- answer{resp: resp, err: err}:
		case <-ctx.Done():
			read(resp, err)
		}
	}()
	select {
	case a := <-answers:
		if a.err == nil && c.stream {
			a.resp.Body = relay(ctx, a.resp.Body)
		}
		return a.resp, a.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// relay returns a body that breaks when ctx ends, and reads stream to its end regardless.
func relay(ctx context.Context, stream io.ReadCloser) io.ReadCloser {
	reader, writer := io.Pipe()
	stop := context.AfterFunc(ctx, func() { writer.CloseWithError(ctx.Err()) })
	go func() {
		defer stop()
		_, err := io.CopyBuffer(writer, stream, make([]byte, 1024))
		writer.CloseWithError(err)
		_, _ = io.Copy(io.Discard, stream)
		_ = stream.Close()
	}()
	return reader
}
