package mistralrate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"
)

// A retriedStream is a stream's body that has its call sent again if it breaks
// before its first byte. Its headers are with the caller by then, since waiting
// for that byte would hold the stream back.
type retriedStream struct {
	loop     *retryLoop
	req      *http.Request
	encoding string
	read     int64
	err      error // that has ended it

	mu     sync.Mutex
	body   io.ReadCloser
	closed bool
	cancel context.CancelFunc // of resends; nil until there is one
}

func (s *retriedStream) Read(p []byte) (int, error) {
	for s.err == nil {
		n, err := s.body.Read(p)
		switch s.read += int64(n); {
		case err == nil || errors.Is(err, io.EOF) || s.req.Context().Err() != nil:
			return n, err
		case s.read > 0:
			s.err = fmt.Errorf("mistralrate: the stream broke after %d bytes, and is not sent again: %w", s.read, err)
			return n, s.err
		}
		s.err = s.resend(err)
	}
	return 0, s.err
}

// resend replaces the body that broke with cause, or returns the error that stands.
func (s *retriedStream) resend(cause error) error {
	s.mu.Lock()
	closed := s.closed
	if !closed && s.cancel == nil {
		var ctx context.Context
		ctx, s.cancel = context.WithCancel(s.req.Context())
		s.req = s.req.WithContext(ctx)
	}
	s.mu.Unlock()
	if closed {
		return cause
	}
	_ = s.body.Close()
	resp, err := s.loop.resume(s.req, cause)
	if err != nil {
		return fmt.Errorf("mistralrate: the stream broke before its first byte: %w", err)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed || resp.StatusCode != http.StatusOK || resp.Header.Get("Content-Encoding") != s.encoding {
		_ = resp.Body.Close()
		return fmt.Errorf("mistralrate: the stream broke before its first byte, and its resend got status %d: %w", resp.StatusCode, cause)
	}
	s.body = resp.Body
	return nil
}

func (s *retriedStream) Close() error {
	s.mu.Lock()
	body, cancel := s.body, s.cancel
	s.closed = true
	s.mu.Unlock()
	if cancel != nil {
		defer cancel()
	}
	return body.Close()
}

// resume takes up the loop again, after an attempt that seemed to succeed has failed with err.
func (l *retryLoop) resume(req *http.Request, err error) (*http.Response, error) {
	ctx := req.Context()
	if retry, _ := l.checkRetry(ctx, nil, err); !retry {
		return nil, err
	}
	backoff := time.NewTimer(l.delay)
	defer backoff.Stop()
	select {
	case <-backoff.C:
	case <-ctx.Done():
		l.endBackoff()
		return nil, ctx.Err()
	}
	if req = req.WithContext(ctx); l.prepareRetry(req) != nil {
		return nil, err
	}
	return l.run(req)
}
