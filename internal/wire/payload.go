package wire

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"sync"
)

// MaxBuffered is the most of a request body that is held in memory.
const MaxBuffered = 8 << 20

// peekSize is how much is held of a body that is known to be larger.
const peekSize = 1 << 20

// A payload is a request body that can be looked at and then sent.
type payload struct {
	held    heldReader    // the caller's own bytes, if they are in memory
	chunks  [][]byte      // otherwise a copy of as much as has been read
	size    int64         // of held or chunks
	rest    io.ReadCloser // what has not been read; nil if all has
	getBody func() (io.ReadCloser, error)
}

func (p *payload) read(req *http.Request) error {
	p.getBody = req.GetBody
	err := p.take(req.Context(), req.Body, req.ContentLength)
	// Some SDKs send a request again without rewinding its body.
	partlyDrained := err == nil && p.rest == nil && p.size < req.ContentLength
	if req.GetBody != nil && (p.isEmpty() || partlyDrained) {
		err = p.takeAgain(req)
	}
	if err != nil {
		return fmt.Errorf("mistralrate: reading the request body: %w", err)
	}
	return nil
}

func (p *payload) takeAgain(req *http.Request) error {
	body, err := req.GetBody()
	if err != nil {
		return err
	}
	return p.take(req.Context(), body, req.ContentLength)
}

func (p *payload) isEmpty() bool { return p.size == 0 && p.rest == nil }

// A heldReader is a *bytes.Reader or a *strings.Reader.
type heldReader interface {
	io.Reader
	Len() int
}

var nopCloserType = reflect.TypeOf(io.NopCloser(&bytes.Reader{}))

// inMemory returns a second reader of body's bytes if they are in memory, as
// most are, and otherwise nil. It looks inside io.NopCloser as net/http does.
func inMemory(body io.ReadCloser) heldReader {
	if reflect.TypeOf(body) != nopCloserType {
		return nil
	}
	inner, _ := reflect.TypeAssert[io.Reader](reflect.ValueOf(body).Field(0))
	return fork(inner)
}

func fork(r io.Reader) heldReader {
	switch r := r.(type) {
	case *bytes.Buffer:
		return bytes.NewReader(r.Bytes())
	case *bytes.Reader:
		return new(*r)
	case *strings.Reader:
		return new(*r)
	}
	return nil
}

func (p *payload) take(ctx context.Context, body io.ReadCloser, length int64) error {
	p.chunks = nil
	p.size = 0
	p.held = inMemory(body)
	if p.held == nil {
		return p.fill(ctx, body, length)
	}
	p.size = int64(p.held.Len())
	return nil
}

// fill copies body, and closes it unless there is too much to hold.
func (p *payload) fill(ctx context.Context, body io.ReadCloser, length int64) error {
	if p.getBody == nil && ctx.Done() != nil { // It may be a pipe that never ends.
		once := readCloser{Reader: body, Closer: closerFunc(sync.OnceValue(body.Close))}
		stop := context.AfterFunc(ctx, func() { _ = once.Close() })
		defer stop()
		body = once
	}
	// One byte more than is expected tells the end from a body that goes on.
	limit := int64(MaxBuffered + 1)
	next := int64(4 << 10)
	if length > MaxBuffered {
		limit = peekSize
	} else if length > 0 {
		next = length + 1
	}
	for p.size < limit {
		chunk := make([]byte, min(next, limit-p.size))
		n, err := readSome(body, chunk)
		p.chunks = append(p.chunks, chunk[:n])
		p.size += int64(n)
		next = p.size // Each chunk doubles what is held.
		if err == nil {
			continue
		}
		_ = body.Close()
		if errors.Is(err, io.EOF) {
			return nil
		}
		return errors.Join(ctx.Err(), err)
	}
	p.rest = body
	return nil
}

// readSome is io.ReadFull, but keeps a clean end apart from a truncated body.
func readSome(r io.Reader, buf []byte) (n int, err error) {
	for n < len(buf) && err == nil {
		var got int
		got, err = r.Read(buf[n:])
		n += got
	}
	return n, err
}

func (p *payload) buffered() io.Reader {
	if p.held != nil {
		return fork(p.held)
	}
	chunks := net.Buffers(slices.Clone(p.chunks))
	return &chunks
}

func (p *payload) replayable() bool { return p.rest == nil || p.getBody != nil }

// first opens the body for the first attempt.
func (p *payload) first() readCloser {
	if p.rest == nil {
		return readCloser{Reader: p.buffered(), Closer: http.NoBody}
	}
	return readCloser{Reader: io.MultiReader(p.buffered(), p.rest), Closer: p.rest}
}

// again opens the body for a later attempt.
func (p *payload) again() (readCloser, error) {
	if p.rest == nil {
		return p.first(), nil
	}
	rest, err := p.reopenRest()
	if err != nil {
		return readCloser{}, err
	}
	return readCloser{Reader: io.MultiReader(p.buffered(), rest), Closer: rest}, nil
}

// reopenRest gets what follows chunks from GetBody, if that starts as Body did.
func (p *payload) reopenRest() (io.ReadCloser, error) {
	body, err := p.getBody()
	if err != nil {
		return nil, err
	}
	got := make([]byte, 32<<10)
	for _, chunk := range p.chunks {
		for want := range slices.Chunk(chunk, len(got)) {
			n, _ := readSome(body, got[:len(want)])
			if !bytes.Equal(got[:n], want) {
				_ = body.Close()
				return nil, errors.New("mistralrate: GetBody does not match the request's Body")
			}
		}
	}
	return body, nil
}

// scan shows read the whole body, or its start if it can be read only once.
func (p *payload) scan(read func(io.Reader)) {
	if p.rest == nil || p.getBody == nil {
		read(p.buffered())
		return
	}
	body, err := p.again()
	if err != nil {
		p.getBody = nil
		read(p.buffered())
		return
	}
	read(body)
	_ = body.Close()
	// GetBody may have moved the file under Body, so go on from a fresh copy.
	if rest, err := p.reopenRest(); err == nil {
		original := p.rest
		closeBoth := func() error { return errors.Join(rest.Close(), original.Close()) }
		p.rest = readCloser{Reader: rest, Closer: closerFunc(closeBoth)}
	}
}

type readCloser struct {
	io.Reader
	io.Closer
}

type closerFunc func() error

func (f closerFunc) Close() error { return f() }
