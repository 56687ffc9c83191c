package wire

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"
)

// An error's body is read ahead, up to maxFailure and for failurePatience.
const (
	maxFailure      = 64 << 10
	failurePatience = time.Second
)

// A Failure is the body of an answer that has failed. It is read ahead so that the
// connection is free even if nobody closes it, and so that it can be
// classified; its reader still gets every byte.
type Failure struct {
	Status int    // the response's, or the one that the body of a 200 names
	Err    error  // in place of a status, why a 200 brought no content
	Note   any    // what one layer has to tell the next of it, in a type that this package cannot know
	object []byte // the error that a 200 holds

	sentWith  int // the response's status when it was read
	closeBody func() error
	encoding  string
	filled    chan struct{} // closed once the fields below are set
	head      []byte
	whole     bool
	reader    io.Reader
}

// readFailure makes resp's body a Failure, of which so many bytes are read ahead.
func readFailure(ctx context.Context, resp *http.Response, ahead int64) *Failure {
	body := resp.Body
	if body == nil {
		body = http.NoBody
	}
	f := &Failure{Status: resp.StatusCode, sentWith: resp.StatusCode, closeBody: sync.OnceValue(body.Close), encoding: encodingOf(resp.Header), filled: make(chan struct{})}
	resp.Body = f
	go f.fill(body, ahead)

	patience := time.NewTimer(failurePatience)
	defer patience.Stop()
	select {
	case <-f.filled:
	case <-patience.C:
	case <-ctx.Done():
	}
	return f
}

func (f *Failure) fill(body io.Reader, ahead int64) {
	defer close(f.filled)
	var head bytes.Buffer
	_, err := io.CopyN(&head, body, ahead)
	f.head, f.whole = head.Bytes(), errors.Is(err, io.EOF)
	if err != nil {
		_ = f.closeBody()
		body = failingReader{err}
	}
	f.reader = io.MultiReader(&head, body)
}

func (f *Failure) Read(p []byte) (int, error) {
	<-f.filled
	return f.reader.Read(p)
}

// Close closes the underlying body, which ends a read-ahead that has stalled.
func (f *Failure) Close() error { return f.closeBody() }

// Release frees the connection of a body that is to be kept through a wait.
// What has been read ahead can still be read.
func (f *Failure) Release() {
	if !f.isFilled() || !f.whole {
		_ = f.Close()
	}
}

// Head returns a copy of what has been read ahead, decompressed. It is empty if the body has stalled.
func (f *Failure) Head() []byte {
	var plain bytes.Buffer
	if f.isFilled() {
		inflate(&plain, f.head, f.encoding, maxFailure)
	}
	return plain.Bytes()
}

func (f *Failure) isFilled() bool {
	select {
	case <-f.filled:
		return true
	default:
		return false
	}
}

type failingReader struct{ err error }

func (r failingReader) Read([]byte) (int, error) { return 0, r.err }
