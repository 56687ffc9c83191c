package main

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/mistralrate/mistralrate/internal/wire"
)

const (
	// Bodies up to maxHeld are read before they queue. That lets them be sent
	// again, and net/http notices a hang-up only once the body has been read.
	maxHeld     = 32 << 20
	bodyTimeout = time.Minute
)

var (
	errMemoryFull = errors.New("mistralrate-proxy: the bodies of the calls under way fill the memory of -max-buffered-mib")
	errTooLarge   = errors.New("mistralrate-proxy: the body needs more memory than -max-buffered-mib allows")
)

// memory bounds the bytes that all request bodies hold.
type memory struct {
	limit int64
	used  atomic.Int64
}

// A claim is one call's part of the memory.
type claim struct {
	memory *memory
	bytes  int64
}

func (c *claim) grow(n int64) error {
	c.bytes += n
	switch used := c.memory.used.Add(n); {
	case c.bytes > c.memory.limit:
		return errTooLarge
	case used > c.memory.limit:
		return errMemoryFull
	}
	return nil
}

func (c *claim) release() { c.memory.used.Add(-c.bytes) }

// claimedReader grows a claim by what it reads.
type claimedReader struct {
	io.Reader
	claim *claim
}

func (r claimedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if full := r.claim.grow(int64(n)); full != nil {
		return n, full
	}
	return n, err
}

// steadyReader gives each read of a streamed body bodyTimeout.
type steadyReader struct {
	io.Reader
	conn *http.ResponseController
}

func (r steadyReader) Read(p []byte) (int, error) {
	_ = r.conn.SetReadDeadline(time.Now().Add(bodyTimeout))
	n, err := r.Reader.Read(p)
	if errors.Is(err, io.EOF) {
		_ = r.conn.SetReadDeadline(time.Time{})
	}
	return n, err
}

// bufferBody moves r's body into memory, or its start if it is too long.
func (c *claim) bufferBody(w http.ResponseWriter, r *http.Request) error {
	if r.ContentLength == 0 {
		return nil
	}
	conn := http.NewResponseController(w)
	if r.ContentLength > maxHeld {
		r.Body = io.NopCloser(steadyReader{r.Body, conn})
		return c.grow(wire.MaxBuffered)
	}
	_ = conn.SetReadDeadline(time.Now().Add(bodyTimeout))
	head, err := io.ReadAll(claimedReader{io.LimitReader(r.Body, maxHeld+1), c})
	if err != nil {
		return err
	}
	_ = conn.SetReadDeadline(time.Time{})

	if len(head) > maxHeld {
		r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(head), steadyReader{r.Body, conn}))
	} else {
		r.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(head)), nil }
		r.Body, _ = r.GetBody()
	}
	return c.grow(min(int64(len(head)), wire.MaxBuffered)) // the transport's own copy
}
