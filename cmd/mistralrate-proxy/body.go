package main

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/mistralrate/mistralrate/internal/wire"
)

const (
	// maxInMemory is where the disk starts to pay: the transport copies a smaller body from it.
	maxInMemory = wire.MaxBuffered
	// maxWithoutDisk is the largest body that memory takes when the disk does not.
	maxWithoutDisk = 32 << 20
	// peeked is what the transport holds of a body that it knows to be larger.
	peeked = 1 << 20
)

var errDiskFull = errors.New("the bodies under way fill the disk of -max-disk-mib")

// bodies is the room for the request bodies of all calls.
type bodies struct {
	memory, disk space
	largest      int64 // that one body could have in memory, if it were alone
	timeout      time.Duration
}

// A body is one call's. It is read before the call queues: that lets it be sent
// again, and net/http notices a hang-up only once the body has been read.
type body struct {
	memory, disk claim
	largest      int64
	timeout      time.Duration
	file         *os.File
	linked       bool  // the file still has a name
	unkept       error // why a large body is not on disk, and so is sent only once
}

func (b *bodies) open() *body {
	return &body{memory: claim{space: &b.memory}, disk: claim{space: &b.disk}, largest: b.largest, timeout: b.timeout}
}

func (b *body) release() {
	if b.file != nil {
		_ = b.file.Close()
	}
	if b.linked {
		_ = os.Remove(b.file.Name())
	}
	b.memory.release()
	b.disk.release()
}

// hold moves r's body into memory or onto the disk, and gives r a GetBody.
func (b *body) hold(w http.ResponseWriter, r *http.Request) error {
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
		setBody(r, int64(len(head)), func() io.Reader { return bytes.NewReader(head) })
		return nil
	}
	return b.spool(r, head, steadyReader{r.Body, conn, b.timeout})
}

// readHead reads into memory the whole of a body of up to most bytes, or the start of a larger one.
func (b *body) readHead(from io.Reader, declared, most int64) (head []byte, whole bool, err error) {
	limit := most + 1
	if declared > most {
		limit = peeked
	}
	b.memory.release()
	head, err = io.ReadAll(claimingReader{io.LimitReader(from, limit), b})
	return head, int64(len(head)) < limit, err
}

// spool writes chunk and the rest to disk.
func (b *body) spool(r *http.Request, chunk []byte, rest io.Reader) error {
	var size int64
	written := func() io.Reader { return io.NewSectionReader(b.file, 0, size) }
	for buf, ended := make([]byte, 64<<10), false; ; {
		if err := b.write(chunk, size); err != nil {
			return b.holdWithoutDisk(r, io.MultiReader(written(), bytes.NewReader(chunk), rest), err)
		}
		size += int64(len(chunk))
		_ = b.memory.resize(peeked) // it has had at least as much
		if ended {
			setBody(r, size, written)
			return nil
		}
		n, err := rest.Read(buf)
		if chunk, ended = buf[:n], errors.Is(err, io.EOF); err != nil && !ended {
			return err
		}
	}
}

// holdWithoutDisk keeps all in memory, or lets it stream if it is too large for that.
func (b *body) holdWithoutDisk(r *http.Request, all io.Reader, why error) error {
	head, whole, err := b.readHead(all, r.ContentLength, maxWithoutDisk)
	if err != nil {
		return err
	}
	if whole {
		setBody(r, int64(len(head)), func() io.Reader { return bytes.NewReader(head) })
	} else {
		r.Body, b.unkept = io.NopCloser(io.MultiReader(bytes.NewReader(head), all)), why
	}
	if r.ContentLength < 0 { // the transport then reads on, to see if it ends
		return b.claimMemory(int64(len(head)) + maxInMemory)
	}
	return b.claimMemory(int64(len(head)) + peeked)
}

// write puts p in a file that only this user can read. The file loses its name
// at once, so that nothing is left after a crash.
func (b *body) write(p []byte, at int64) (err error) {
	if err := b.disk.resize(at + int64(len(p))); err != nil {
		return err
	}
	if b.file == nil {
		if b.file, err = os.CreateTemp("", "mistralrate-body-"); err != nil {
			return err
		}
		b.linked = os.Remove(b.file.Name()) != nil // Windows refuses while it is open
	}
	_, err = b.file.WriteAt(p, at)
	return err
}

func (b *body) claimMemory(total int64) error {
	if total > b.largest {
		return errTooLarge
	}
	return b.memory.resize(total)
}

func setBody(r *http.Request, size int64, open func() io.Reader) {
	r.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(open()), nil }
	r.Body, r.ContentLength, r.TransferEncoding = io.NopCloser(open()), size, nil
}

// claimingReader claims memory for bytes as they come, whatever length was declared.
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

// steadyReader gives each read of a large body a deadline.
type steadyReader struct {
	io.Reader
	conn    *http.ResponseController
	timeout time.Duration
}

func (r steadyReader) Read(p []byte) (int, error) {
	_ = r.conn.SetReadDeadline(time.Now().Add(r.timeout))
	n, err := r.Reader.Read(p)
	if errors.Is(err, io.EOF) {
		_ = r.conn.SetReadDeadline(time.Time{})
	}
	return n, err
}
