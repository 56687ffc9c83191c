package wire

import (
	"bytes"
	"io"
	"time"
)

// An error's body is read ahead, up to maxFailure and for failurePatience.
const (
	maxFailure      = 64 << 10
	failurePatience = time.Second
)

// A Failure is a response that brought no answer: it has an error's status, or is a 200
// with an error or nothing in it. Its body is read ahead, so that it can be classified,
// and so that the connection is free even if nobody closes it.
type Failure struct {
	Status int   // the response's, or the one that the body of a 200 names
	Err    error // in place of a status, why a 200 brought no content

	object []byte // the error that a 200 holds
	body   *Body
	filled chan struct{} // closed once the body has been read ahead
}

// fail ends the body in f, and reads the rest of it ahead.
func (b *Body) fail(f *Failure) {
	if b.stopWatch != nil {
		b.stopWatch()
	}
	staysOpen := b.content.format == declaredEvents && b.content.hasBegun && b.ahead.err == nil
	b.mu.Lock()
	b.state = ended
	b.content.result = Result{Ending: Failed, Err: f.Err}
	b.mu.Unlock()
	b.failure = f
	f.body = b
	f.filled = make(chan struct{})

	if staysOpen { // Its caller must not wait for more.
		close(f.filled)
		return
	}
	go f.fill()
	patience := time.NewTimer(failurePatience)
	defer patience.Stop()
	select {
	case <-f.filled:
	case <-patience.C:
	case <-b.ctx.Done():
	}
}

func (f *Failure) fill() {
	defer close(f.filled)
	b := f.body
	for more := true; more; {
		_, more = b.ahead.fill(b.source, maxFailure, nil)
	}
	if b.ahead.err != nil {
		_ = b.closeSource()
	}
}

func (f *Failure) isFilled() bool {
	select {
	case <-f.filled:
		return true
	default:
		return false
	}
}

// readFailure is Read for the body of a failure.
func (b *Body) readFailure(p []byte) (int, error) {
	<-b.failure.filled
	if b.ahead.hasUnread() {
		return b.ahead.read(p), nil
	}
	if b.ahead.err != nil {
		return 0, b.ahead.err
	}
	return b.source.Read(p)
}

// Release frees the connection of a body that is to be kept through a wait.
// What has been read ahead can still be read.
func (f *Failure) Release() { _ = f.body.closeSource() }

// Head returns a copy of what has been read ahead, decompressed. It is empty if the body has stalled.
func (f *Failure) Head() []byte {
	if !f.isFilled() {
		return nil
	}
	plain, err := inflate(bytes.NewReader(f.body.ahead.bytes), f.body.encoding)
	if err != nil {
		return nil
	}
	head, _ := io.ReadAll(io.LimitReader(plain, maxFailure)) // What came before an error will do.
	return head
}
