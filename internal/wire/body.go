package wire

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
)

// A Body is the one wrapper of a response's body, which all layers share. Its reader
// gets every byte as it came. It ends at EOF, an error, Close or the end of the
// request's context, and then tells its listeners the [Result].
type Body struct {
	ctx      context.Context
	source   io.ReadCloser
	status   int    // of the response, when it was wrapped
	encoding string // empty if the body is plain
	sized    bool   // the headers state its length
	failure  *Failure

	inflatedAhead bool // all of a compressed answer has been read ahead, so nothing is left to learn from it

	ahead     readAhead
	stopWatch func() bool // stops waiting for the end of ctx; may be nil
	closeOnce sync.Once
	closeErr  error
	onClose   []func()
	told      sync.WaitGroup // done once the listeners have returned

	mu         sync.Mutex
	state      bodyState
	content    content
	compressed []byte // the body so far, if it has to be inflated when it ends
	onNames    []func(Names)
	onEnd      []func(Result)
}

type bodyState int

const (
	opening bodyState = iota // Watch is reading ahead, and nothing else may touch the content
	flowing
	ended
)

// Watch makes resp's body a Body, unless a layer below already has. It first reads as
// much as it takes to tell whether call has failed.
//
// Gateways send a 200 early, and report a failure in the body. So a model's
// answer is read up to the end of its JSON, or of the first event of its stream.
func Watch(ctx context.Context, call *Request, resp *http.Response) *Body {
	if b := bodyOf(resp); b != nil && b.status == resp.StatusCode {
		return b
	}
	b := &Body{
		ctx:      ctx,
		source:   resp.Body,
		status:   resp.StatusCode,
		encoding: encodingOf(resp.Header),
		sized:    resp.ContentLength > 0,
		content:  newContent(call, formatOf(resp)),
	}
	if b.source == nil {
		b.source = http.NoBody
	}
	if resp.StatusCode >= http.StatusBadRequest {
		resp.Body = b
		b.fail(&Failure{Status: resp.StatusCode})
		return b
	}
	isAnswer := resp.StatusCode == http.StatusOK && call.Operation != "" && resp.Body != nil
	promised := isAnswer && b.content.format.promisesContent()
	if b.source == http.NoBody && !promised {
		b.state = ended // There is nothing to wait for, and the body must keep its type.
		return b
	}

	resp.Body = b
	if conn, ok := b.source.(io.Writer); ok && b.content.format == declaredSocket {
		resp.Body = socket{Body: b, Writer: conn}
		b.ctx = context.WithoutCancel(ctx) // A socket outlives the context of its handshake.
	}
	if b.ctx.Done() != nil {
		b.stopWatch = context.AfterFunc(b.ctx, b.contextEnded)
	}
	if isAnswer {
		if failure := b.readOpening(resp.ContentLength); failure != nil {
			b.fail(failure)
			return b
		}
	}
	b.flow()
	return b
}

func bodyOf(resp *http.Response) *Body {
	switch body := resp.Body.(type) {
	case *Body:
		return body
	case socket:
		return body.Body
	}
	return nil
}

// flow hands the body over to its reader.
func (b *Body) flow() {
	b.told.Add(1)
	b.mu.Lock()
	b.state = flowing
	b.mu.Unlock()
	if b.ctx.Err() != nil { // It may have ended while the body was opening.
		b.end(b.ctx.Err())
	}
}

func (b *Body) contextEnded() {
	b.mu.Lock()
	state := b.state
	b.mu.Unlock()
	if state == opening {
		_ = b.closeSource() // Not every base's body heeds the context.
		return
	}
	b.end(b.ctx.Err())
}

// Failure returns why the attempt has failed, or nil if its answer has begun well.
// An answer that fails later says so in its [Result].
func (b *Body) Failure() *Failure { return b.failure }

// OnNames has listener called with the names that the body has given, now and
// whenever it gives more, before its reader sees them.
func (b *Body) OnNames(listener func(Names)) {
	b.mu.Lock()
	b.onNames = append(b.onNames, listener)
	names := b.content.result.Names
	b.mu.Unlock()
	if names != (Names{}) {
		listener(names)
	}
}

// OnEnd has listener called when the body ends, or now if it has.
// That of a [Failure] has ended already, since SDKs leave such bodies unclosed.
func (b *Body) OnEnd(listener func(Result)) {
	const layers = 4 // that listen in the whole stack
	b.mu.Lock()
	if b.state == ended {
		b.mu.Unlock()
		listener(b.content.result) // It no longer changes.
		return
	}
	if b.onEnd == nil {
		b.onEnd = make([]func(Result), 0, layers)
	}
	b.onEnd = append(b.onEnd, listener)
	b.mu.Unlock()
}

// OnClose has Close call f last. Unlike a listener, f may take its time
// without holding back a read.
func (b *Body) OnClose(f func()) { b.onClose = append(b.onClose, f) }

func (b *Body) Read(p []byte) (int, error) {
	if b.failure != nil {
		return b.readFailure(p)
	}
	if b.ahead.hasUnread() {
		n := b.ahead.read(p)
		if !b.ahead.hasUnread() {
			b.ahead.release() // A long stream need not keep it.
		}
		return n, nil
	}
	var n int
	err := b.ahead.err
	if err == nil {
		n, err = b.source.Read(p)
		b.see(p[:n])
	}
	if err == nil {
		return n, nil
	}
	if b.callerHasEveryByte() {
		err = io.EOF // The caller has the whole answer, whatever has become of the connection.
	}
	b.end(err)
	return n, err
}

// see shows the content the bytes that are on their way to the caller.
func (b *Body) see(p []byte) {
	b.mu.Lock()
	if b.state == ended || b.inflatedAhead {
		b.mu.Unlock()
		return
	}
	before := b.content.result.Names
	if b.inflatesAtEndLocked() {
		b.compressed = append(b.compressed, p[:min(len(p), maxCompressed-len(b.compressed))]...)
	} else {
		_, _ = b.content.Write(p)
	}
	names := b.content.result.Names
	listeners := b.onNames
	b.mu.Unlock()

	if names != before {
		tell(listeners, names)
	}
}

func (b *Body) inflatesAtEndLocked() bool {
	return b.encoding != "" && !b.inflatedAhead && b.content.framing != opaque
}

// callerHasEveryByte reports whether the bytes so far are all that the caller needs. That cannot
// be said if it will look for a compressed body's checksum, or for as many bytes as the headers state.
func (b *Body) callerHasEveryByte() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.content.atLastByte && b.encoding == "" && !b.sized
}

// errClosed ends a body that its caller has closed.
var errClosed = errors.New("the body is closed")

// Close closes the body. The listeners have been told when it returns.
func (b *Body) Close() error {
	b.end(errClosed) // This comes first, or a read that it interrupts would end the body in an error.
	err := b.closeSource()
	b.told.Wait()
	for _, f := range b.onClose {
		f()
	}
	return err
}

func (b *Body) closeSource() error {
	b.closeOnce.Do(func() { b.closeErr = b.source.Close() })
	return b.closeErr
}

// end settles the result and tells the listeners, unless the body has ended already.
func (b *Body) end(cause error) {
	b.mu.Lock()
	if b.state == ended {
		b.mu.Unlock()
		return
	}
	b.state = ended
	before := b.content.result.Names
	if b.inflatesAtEndLocked() {
		b.inflateLocked()
	}
	b.content.readUnfinished()
	b.content.result.Ending, b.content.result.Err = b.endingLocked(cause)
	b.content.message = outline{}
	result := b.content.result
	onNames := b.onNames
	onEnd := b.onEnd
	b.onEnd = nil // A response that is kept must not keep the layers' state.
	b.mu.Unlock()

	defer b.told.Done()
	if b.stopWatch != nil {
		b.stopWatch()
	}
	if result.Names != before {
		tell(onNames, result.Names)
	}
	tell(onEnd, result)
}

func tell[T any](listeners []func(T), news T) {
	for _, listener := range listeners {
		listener(news)
	}
}

// inflateLocked reads a compressed body again from its start.
// Go's decoders pull their input, so they cannot follow the caller's reads.
func (b *Body) inflateLocked() {
	again := newContent(b.content.call, b.content.format)
	again.hasBegun = b.content.hasBegun
	again.result.FirstContent = b.content.result.FirstContent
	again.readCompressed(bytes.NewReader(b.compressed), b.encoding, func() bool { return false })
	if len(b.compressed) == maxCompressed {
		again.framing = opaque
	}
	b.content = again
	b.compressed = nil
}

// endingLocked decides how the answer has ended, given what has ended its body.
func (b *Body) endingLocked(cause error) (Ending, error) {
	atEOF := errors.Is(cause, io.EOF)
	ctxErr := b.ctx.Err()
	callerIsGone := ctxErr != nil || errors.Is(cause, errClosed)
	switch {
	case b.content.sawError:
		return Failed, ErrInAnswer
	case atEOF && !b.content.stopsShort(), callerIsGone && b.content.modelHasStopped():
		return Finished, nil
	case errors.Is(ctxErr, context.DeadlineExceeded):
		return Failed, ctxErr
	case callerIsGone:
		return Left, ctxErr
	case atEOF:
		return Failed, ErrUnfinished
	}
	return Failed, fmt.Errorf("%w: %w", ErrBroken, cause)
}
