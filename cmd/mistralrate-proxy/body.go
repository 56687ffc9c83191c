package main

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/mistralrate/mistralrate/internal/wire"
)

const (
	// maxInMemory is the largest body that stays in memory. The transport would copy a smaller one from the disk anyway.
	maxInMemory = wire.MaxBuffered
	// maxWithoutDisk is the largest body that stays in memory when the disk has no room.
	maxWithoutDisk = 32 << 20
	// peeked is what the transport holds of a body that it knows to be larger than maxInMemory.
	peeked = 1 << 20
)

var errDiskFull = errors.New("the bodies under way fill the disk of -max-disk-mib")

// bodies is the room for the request bodies of all calls.
type bodies struct {
	memory  space
	disk    space
	largest int64 // that one body could have in memory, if it were alone
	timeout time.Duration
}

func newBodies(c *config, memory *space) *bodies {
	return &bodies{
		memory:  space{limit: c.memoryMiB << 20, full: errBuffersFull, within: memory},
		disk:    space{limit: c.diskMiB << 20, full: errDiskFull},
		largest: min(c.memoryMiB<<20, memory.limit-2*callCost),
		timeout: c.callerTimeout,
	}
}

func (b *bodies) open() *body {
	return &body{
		memory:  claim{space: &b.memory},
		file:    bodyFile{disk: claim{space: &b.disk}},
		largest: b.largest,
		timeout: b.timeout,
	}
}

// A body is one call's. It is read before the call queues: that lets it be sent
// again, and net/http notices a hang-up only once the body has been read.
type body struct {
	memory     claim
	file       bodyFile
	largest    int64
	timeout    time.Duration
	whyNotKept error // set if a large body is not on disk, and so is sent only once
}

func (b *body) release() {
	b.file.release()
	b.memory.release()
}

// keep moves r's body into memory or onto the disk, and gives r a GetBody.
func (b *body) keep(w http.ResponseWriter, r *http.Request) error {
	if r.ContentLength == 0 {
		return nil
	}
	conn := http.NewResponseController(w)
	_ = conn.SetReadDeadline(time.Now().Add(b.timeout))
	head, whole, err := b.readHead(r.Body, r.ContentLength, maxInMemory)
	if err != nil {
		return err
	}
	_ = conn.SetReadDeadline(time.Time{})

	if whole {
		setBodyBytes(r, head)
		return nil
	}
	rest := timeoutReader{Reader: r.Body, conn: conn, timeout: b.timeout}
	return b.keepOnDisk(r, head, rest)
}

// readHead reads into memory the whole of a body of up to most bytes, or the start of a larger one.
func (b *body) readHead(from io.Reader, declared, most int64) (head []byte, whole bool, err error) {
	limit := most + 1
	if declared > most {
		limit = peeked
	}
	b.memory.release()
	head, err = io.ReadAll(claimingReader{Reader: io.LimitReader(from, limit), body: b})
	return head, int64(len(head)) < limit, err
}

// keepOnDisk writes chunk, which has been read already, and then the rest.
func (b *body) keepOnDisk(r *http.Request, chunk []byte, rest io.Reader) error {
	buf := make([]byte, 64<<10)
	ended := false
	for {
		if err := b.file.append(chunk); err != nil {
			all := io.MultiReader(b.file.reader(), bytes.NewReader(chunk), rest)
			return b.keepWithoutDisk(r, all, err)
		}
		_ = b.memory.resize(peeked) // This cannot fail, since the claim was at least as large.
		if ended {
			setBody(r, b.file.size, b.file.reader)
			return nil
		}
		n, err := rest.Read(buf)
		chunk = buf[:n]
		ended = errors.Is(err, io.EOF)
		if err != nil && !ended {
			return err
		}
	}
}

// keepWithoutDisk keeps all in memory, or lets it stream if it is too large for that.
func (b *body) keepWithoutDisk(r *http.Request, all io.Reader, diskErr error) error {
	head, whole, err := b.readHead(all, r.ContentLength, maxWithoutDisk)
	if err != nil {
		return err
	}
	if whole {
		setBodyBytes(r, head)
	} else {
		r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(head), all))
		b.whyNotKept = diskErr
	}

	heldByTransport := int64(peeked)
	if r.ContentLength < 0 {
		heldByTransport = maxInMemory // It reads that much, to see whether the body ends.
	}
	return b.claimMemory(int64(len(head)) + heldByTransport)
}

func (b *body) claimMemory(total int64) error {
	if total > b.largest {
		return errTooLarge
	}
	return b.memory.resize(total)
}

func setBodyBytes(r *http.Request, content []byte) {
	setBody(r, int64(len(content)), func() io.Reader { return bytes.NewReader(content) })
}

func setBody(r *http.Request, size int64, open func() io.Reader) {
	r.Body = io.NopCloser(open())
	r.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(open()), nil }
	r.ContentLength = size
	r.TransferEncoding = nil
}

// A claimingReader claims memory for bytes as they come, whatever length was declared.
type claimingReader struct {
	io.Reader
	body *body
}

func (r claimingReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if full := r.body.claimMemory(r.body.memory.bytes + int64(n)); full != nil {
		return n, full
	}
	return n, err
}

// A timeoutReader gives each read of a large body a deadline.
type timeoutReader struct {
	io.Reader
	conn    *http.ResponseController
	timeout time.Duration
}

func (r timeoutReader) Read(p []byte) (int, error) {
	_ = r.conn.SetReadDeadline(time.Now().Add(r.timeout))
	n, err := r.Reader.Read(p)
	if errors.Is(err, io.EOF) {
		_ = r.conn.SetReadDeadline(time.Time{})
	}
	return n, err
}
