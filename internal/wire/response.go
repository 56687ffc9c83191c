package wire

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"
)

// A compressed body is kept, up to maxCompressed, and read when it has ended.
const (
	maxCompressed = 4 << 20
	maxInflated   = 64 << 20
)

// An End is how a response body finished.
type End struct {
	Result
	FirstByte time.Time // zero if nothing was read, and without WantDetails
	Err       error     // nil after EOF or Close
}

// A Watcher is a response body that passes every read straight through, and
// tells its listeners once that it has ended: at EOF, an error, Close or the
// end of the request's context.
type Watcher struct {
	body io.ReadCloser
	stop func() bool

	mu         sync.Mutex
	reader     resultReader
	encoding   string
	compressed []byte
	firstByte  time.Time
	err        error
	ended      bool
	listeners  []func(End)
	room       [3]func(End) // for listeners: one for each layer
	told       sync.WaitGroup
	onClose    []func()
}

// Watch makes resp's body a Watcher, unless a layer below already has.
func Watch(ctx context.Context, resp *http.Response) *Watcher {
	switch body := resp.Body.(type) {
	case *Watcher:
		return body
	case socket:
		return body.Watcher
	}
	w := &Watcher{body: resp.Body, encoding: encodingOf(resp.Header)}
	if resp.Body == nil || resp.Body == http.NoBody {
		w.ended = true // nothing to wait for, and the body must keep its type
		return w
	}
	resp.Body, w.listeners = w, w.room[:0]
	if IsStream(resp) {
		w.reader.deltas = &deltaCounter{}
	}
	w.told.Add(1)
	if conn, ok := w.body.(io.Writer); ok && resp.StatusCode == http.StatusSwitchingProtocols {
		resp.Body = socket{w, conn} // it outlives the context of its handshake
	} else if ctx.Done() != nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.stop = context.AfterFunc(ctx, func() { w.finish(ctx.Err()) })
	}
	return w
}

// A socket is the body of a 101, which is written to as well as read.
type socket struct {
	*Watcher
	io.Writer
}

// CloseWrite passes on the half-close that httputil.ReverseProxy looks for.
func (s socket) CloseWrite() error {
	if conn, ok := s.Writer.(interface{ CloseWrite() error }); ok {
		return conn.CloseWrite()
	}
	return http.ErrNotSupported
}

// IsStream reports whether resp is a stream of events.
func IsStream(resp *http.Response) bool {
	const stream = "text/event-stream"
	contentType := headerValue(resp.Header, "Content-Type")
	return len(contentType) >= len(stream) && strings.EqualFold(contentType[:len(stream)], stream)
}

// WantDetails asks for the whole End, and not its usage only.
func (w *Watcher) WantDetails() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.reader.details == nil {
		w.reader.details = &detailFinders{}
	}
}

// OnNames has listener called whenever the body has named its conversation or
// its model, before the caller reads that. It runs under the Watcher's lock.
func (w *Watcher) OnNames(listener func(conversation, model string)) {
	w.WantDetails()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.reader.details.named = listener
}

// OnEnd has listener called when the body ends, or now if it has.
func (w *Watcher) OnEnd(listener func(End)) {
	w.mu.Lock()
	ended := w.ended
	if !ended {
		w.listeners = append(w.listeners, listener)
	}
	w.mu.Unlock()
	if ended {
		listener(w.end())
	}
}

// end needs no lock, since nothing changes once the body has ended.
func (w *Watcher) end() End { return End{w.reader.Result, w.firstByte, w.err} }

// OnClose has Close call f last. Unlike a listener, f may take its time
// without holding back a read.
func (w *Watcher) OnClose(f func()) { w.onClose = append(w.onClose, f) }

func (w *Watcher) Read(p []byte) (int, error) {
	n, err := w.body.Read(p)
	if n > 0 {
		w.see(p[:n])
	}
	if errors.Is(err, io.EOF) {
		w.finish(nil)
	} else if err != nil {
		w.finish(err)
	}
	return n, err
}

// Close closes the body. The listeners have been told when it returns.
func (w *Watcher) Close() error {
	w.finish(nil) // first, or a read that this interrupts would end it in error
	err := w.body.Close()
	w.told.Wait()
	for _, f := range w.onClose {
		f()
	}
	return err
}

func (w *Watcher) see(p []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.ended {
		return
	}
	if w.reader.details != nil && w.firstByte.IsZero() {
		w.firstByte = time.Now()
	}
	if w.encoding == "" {
		_, _ = w.reader.Write(p)
	} else {
		w.compressed = append(w.compressed, p[:min(len(p), maxCompressed-len(w.compressed))]...)
	}
}

func (w *Watcher) finish(err error) {
	w.mu.Lock()
	if w.ended {
		w.mu.Unlock()
		return
	}
	if w.stop != nil {
		w.stop()
	}
	if w.encoding != "" {
		inflate(&w.reader, w.compressed, w.encoding, maxInflated)
	}
	listeners := w.listeners
	w.ended, w.err, w.listeners, w.compressed = true, err, nil, nil
	w.mu.Unlock()

	defer w.told.Done()
	for _, listener := range listeners {
		listener(w.end())
	}
}

func encodingOf(h http.Header) string {
	if encoding := strings.ToLower(headerValue(h, "Content-Encoding")); encoding != "identity" {
		return encoding
	}
	return ""
}

// inflate writes as much of data as it can decode, up to limit bytes, and reports whether it knows the encoding.
func inflate(to io.Writer, data []byte, encoding string, limit int64) bool {
	var (
		plain io.Reader
		err   error
	)
	switch encoding {
	case "":
		plain = bytes.NewReader(data)
	case "gzip", "x-gzip":
		plain, err = gzip.NewReader(bytes.NewReader(data))
	case "deflate":
		plain, err = zlib.NewReader(bytes.NewReader(data))
	default:
		return false
	}
	if err == nil {
		_, _ = io.CopyN(to, plain, limit)
	}
	return true
}
