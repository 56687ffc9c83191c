package wire

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
)

// MaxBuffered is the most of a request body that is held in memory.
const MaxBuffered = 8 << 20

// peekSize is how much is held of a body that is known to be larger.
const peekSize = 1 << 20

// A payload is a request body that can be looked at and then sent.
type payload struct {
	chunks  [][]byte // all of it, or its start if rest is set
	size    int64    // of chunks
	rest    io.ReadCloser
	getBody func() (io.ReadCloser, error)
}

// A requestBody lets the layers below find what Inspect has learnt.
type requestBody struct {
	io.ReadCloser
	request *Request
	url     *url.URL
	touched atomic.Bool
}

func (b *requestBody) Read(p []byte) (int, error) {
	b.touched.Store(true)
	return b.ReadCloser.Read(p)
}

func readPayload(req *http.Request) (*payload, error) {
	p := &payload{getBody: req.GetBody}
	err := p.fill(req.Context(), req.Body, req.ContentLength)
	// Some SDKs send a request again without rewinding its body.
	if drained := p.rest == nil && (p.size == 0 || err == nil && p.size < req.ContentLength); drained && req.GetBody != nil {
		var body io.ReadCloser
		if body, err = req.GetBody(); err == nil {
			err = p.fill(req.Context(), body, req.ContentLength)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("mistralrate: reading the request body: %w", err)
	}
	return p, nil
}

// fill buffers body, and closes it unless there is too much to hold.
func (p *payload) fill(ctx context.Context, body io.ReadCloser, length int64) error {
	p.chunks, p.size = nil, 0
	closeBody := sync.OnceValue(body.Close)
	if p.getBody == nil && ctx.Done() != nil { // it may be a pipe that never ends
		defer context.AfterFunc(ctx, func() { _ = closeBody() })()
	}
	// One byte more than is expected tells the end from a body that goes on.
	next, limit := int64(4<<10), int64(MaxBuffered+1)
	if length > MaxBuffered {
		limit = peekSize
	} else if length > 0 {
		next = length + 1
	}
	for p.size < limit {
		chunk := make([]byte, min(next, limit-p.size))
		n, err := readSome(body, chunk)
		p.chunks, p.size, next = append(p.chunks, chunk[:n]), p.size+int64(n), p.size+int64(n)
		if err != nil {
			_ = closeBody()
			if errors.Is(err, io.EOF) {
				return nil
			}
			return errors.Join(ctx.Err(), err)
		}
	}
	p.rest = readCloser{body, closerFunc(closeBody)}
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
	if len(p.chunks) == 1 {
		return bytes.NewReader(p.chunks[0])
	}
	chunks := net.Buffers(slices.Clone(p.chunks))
	return &chunks
}

func (p *payload) replayable() bool { return p.rest == nil || p.getBody != nil }

// first opens the body for the first attempt.
func (p *payload) first() io.ReadCloser {
	if p.rest == nil {
		return io.NopCloser(p.buffered())
	}
	return readCloser{io.MultiReader(p.buffered(), p.rest), p.rest}
}

// again opens the body for a later attempt.
func (p *payload) again() (io.ReadCloser, error) {
	if p.rest == nil {
		return p.first(), nil
	}
	rest, err := p.reopenRest()
	if err != nil {
		return nil, err
	}
	return readCloser{io.MultiReader(p.buffered(), rest), rest}, nil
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
			if n, _ := readSome(body, got[:len(want)]); !bytes.Equal(got[:n], want) {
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
		p.rest = readCloser{rest, closerFunc(func() error { return errors.Join(rest.Close(), original.Close()) })}
	}
}

type readCloser struct {
	io.Reader
	io.Closer
}

type closerFunc func() error

func (f closerFunc) Close() error { return f() }
