package wire

import (
	"context"
	"errors"
	"io"
	"slices"
)

const (
	// maxReadAhead bounds what is read of a successful answer before its caller gets it.
	maxReadAhead = 1 << 20
	// smallAnswer is how much is read ahead without asking [Request.MayHold].
	smallAnswer = 16 << 10
	// firstRead is the room for an answer whose length is not known.
	firstRead = 512
)

// A readAhead holds the bytes that were read from a body before its caller asked for them.
type readAhead struct {
	bytes []byte
	given int   // how many of them the caller has had
	err   error // that followed them
}

func (a *readAhead) hasUnread() bool { return a.given < len(a.bytes) }

func (a *readAhead) read(p []byte) int {
	n := copy(p, a.bytes[a.given:])
	a.given += n
	return n
}

func (a *readAhead) release() {
	a.bytes = nil
	a.given = 0
}

// fill reads from source once, and returns the new bytes. It doubles a buffer that is
// full, unless that has reached limit or mayHold says no. Then, or after an error, ok is false.
func (a *readAhead) fill(source io.Reader, limit int, mayHold func(size int) bool) (fresh []byte, ok bool) {
	if a.err != nil {
		return nil, false
	}
	had := len(a.bytes)
	if had == cap(a.bytes) {
		size := min(max(2*had, firstRead), limit)
		refused := size > smallAnswer && mayHold != nil && !mayHold(size)
		if size <= had || refused {
			return nil, false
		}
		a.bytes = append(make([]byte, 0, size), a.bytes...)
	}
	n, err := source.Read(a.bytes[had:cap(a.bytes)])
	a.bytes = a.bytes[:had+n]
	a.err = err
	return a.bytes[had:], true
}

// readOpening reads a model's answer until its first content is whole, and returns the failure that it shows, if any.
func (b *Body) readOpening(length int64) *Failure {
	b.ahead.bytes = make([]byte, 0, min(max(length, firstRead), smallAnswer))
	b.content.message.text = make([]byte, 0, firstRead)
	if b.encoding != "" {
		b.readCompressedOpening()
		return b.openingFailure()
	}
	for !b.content.hasBegun {
		fresh, ok := b.fillAhead()
		if !ok {
			break
		}
		_, _ = b.content.Write(fresh)
		if len(fresh) > 0 && b.onlyFillerHasCome() && !b.mayWait() {
			break
		}
	}
	return b.openingFailure()
}

// onlyFillerHasCome reports whether the server has sent nothing but what keeps a connection alive.
func (b *Body) onlyFillerHasCome() bool {
	return b.ahead.err == nil && !b.content.hasBegun && !b.content.message.isOpen()
}

func (b *Body) mayWait() bool {
	ask := b.content.call.MayWait
	return ask == nil || ask()
}

func (b *Body) fillAhead() (fresh []byte, ok bool) {
	return b.ahead.fill(b.source, maxReadAhead, b.content.call.MayHold)
}

func (b *Body) readCompressedOpening() {
	c := &b.content
	if c.framing == opaque {
		fresh, _ := b.fillAhead()
		_, _ = c.Write(fresh)
		return
	}
	c.readCompressed(&aheadReader{body: b}, b.encoding, func() bool { return c.hasBegun })
	if c.atLastByte {
		b.inflatedAhead = true
		return
	}
	// A decoder that has found no content may have stopped at its own end, before the body's.
	for more := !c.hasBegun && c.framing != opaque; more; {
		_, more = b.fillAhead()
	}
	b.compressed = slices.Clip(b.ahead.bytes)
}

// An aheadReader lets a decoder pull a body's bytes, while the body keeps them for its caller.
type aheadReader struct {
	body  *Body
	given int
}

// Read ends in io.ErrUnexpectedEOF if the body has broken or there is no room for more.
func (r *aheadReader) Read(p []byte) (int, error) {
	ahead := &r.body.ahead
	for r.given == len(ahead.bytes) {
		if _, ok := r.body.fillAhead(); ok {
			continue
		}
		if errors.Is(ahead.err, io.EOF) {
			return 0, io.EOF
		}
		return 0, io.ErrUnexpectedEOF
	}
	n := copy(p, ahead.bytes[r.given:])
	r.given += n
	return n, nil
}

func (b *Body) openingFailure() *Failure {
	c := &b.content
	switch {
	case c.openingError != nil:
		return &Failure{Status: statusOfError(c.openingError), object: c.openingError}
	case c.empty:
		return &Failure{Err: errNoContent}
	case c.hasBegun, b.ahead.err == nil:
		return nil
	case b.ctx.Err() != nil:
		b.ahead.err = context.Cause(b.ctx)
		return &Failure{Err: b.ahead.err}
	case !errors.Is(b.ahead.err, io.EOF):
		return &Failure{Err: b.ahead.err}
	case c.framing != opaque && c.format.promisesContent(), c.stopsShort():
		return &Failure{Err: errNoContent}
	}
	return nil
}
