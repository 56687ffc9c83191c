package mistralrate

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mistralrate/mistralrate/internal/wire"
)

// ErrStalled is in the error of an attempt that [WithStallTimeout] has abandoned.
var ErrStalled = errors.New("mistralrate: the attempt has stalled")

// WithStallTimeout abandons an attempt that brings no header and no byte for d,
// and sends it again if that is safe and no byte has reached the caller. Time in
// the queue, and time that the caller spends not reading, do not count.
//
// A call that does not stream is silent until it is done, so d must be longer
// than the slowest such call. Zero, the default, is no timeout.
func WithStallTimeout(d time.Duration) Option {
	return Option{"WithStallTimeout", func(c *config) error {
		c.stallTimeout = d
		return check(d >= 0, "%v is negative", d)
	}}
}

// stallGuard is the layer that abandons silent attempts. It sits right above the base.
type stallGuard struct {
	timeout time.Duration
	next    http.RoundTripper
}

func stallLayer(next http.RoundTripper, c *config) http.RoundTripper {
	if c.stallTimeout == 0 {
		return next
	}
	return wire.WithoutReplay(&stallGuard{c.stallTimeout, next}) // the guard below cannot see through an upload
}

// A watchdog cancels one attempt once its timer has run for the timeout.
type watchdog struct {
	ctx      context.Context
	cancel   context.CancelCauseFunc
	timeout  time.Duration
	timer    *time.Timer
	answered atomic.Bool
}

func (s *stallGuard) RoundTrip(req *http.Request) (*http.Response, error) {
	w := &watchdog{timeout: s.timeout}
	w.ctx, w.cancel = context.WithCancelCause(req.Context())
	h := historyOf(w.ctx)
	w.timer = time.AfterFunc(s.timeout, func() {
		h.stalled.Store(true)
		w.cancel(fmt.Errorf("%w: nothing came for %v", ErrStalled, s.timeout))
	})
	if req = req.WithContext(w.ctx); req.Body != nil && req.Body != http.NoBody {
		req.Body = upload{req.Body, w}
	}
	// HTTP/2 would go on using a connection that has died. This takes it out of use, and breaks no other call on it.
	req.Close = req.Close || h.stalled.Load()
	resp, err := s.next.RoundTrip(req)
	w.answered.Store(true)
	if w.timer.Stop(); resp != nil && w.stalled() {
		if resp.Body != nil {
			_ = resp.Body.Close()
		}
		return nil, context.Cause(w.ctx)
	}
	if err != nil || resp == nil || resp.Body == nil || resp.Body == http.NoBody || resp.StatusCode == http.StatusSwitchingProtocols {
		defer w.cancel(nil)
		return resp, w.explain(err)
	}

	body := &download{watchdog: w, Reader: resp.Body, closeBody: sync.OnceValue(resp.Body.Close)}
	context.AfterFunc(w.ctx, func() { _ = body.closeBody() }) // not every base's body heeds the context
	resp.Body = body
	if resp.StatusCode < http.StatusMultipleChoices && !wire.IsStream(resp) {
		return body.awaitFirstByte(resp)
	}
	return resp, nil
}

func (w *watchdog) stalled() bool { return errors.Is(context.Cause(w.ctx), ErrStalled) }

// explain puts the stall in place of what it has caused. That may be a clean
// end, since a server that sees its caller leave can still close the body properly.
func (w *watchdog) explain(err error) error {
	if err != nil && w.ctx.Err() != nil && (w.stalled() || !errors.Is(err, io.EOF)) {
		return context.Cause(w.ctx)
	}
	return err
}

// An upload that is moving has not stalled.
type upload struct {
	io.ReadCloser
	*watchdog
}

func (u upload) Read(p []byte) (int, error) {
	if !u.answered.Load() {
		u.timer.Reset(u.timeout)
	}
	return u.ReadCloser.Read(p)
}

// A download is timed only while it is being read.
type download struct {
	*watchdog
	io.Reader
	closeBody func() error
}

func (d *download) Read(p []byte) (int, error) {
	d.timer.Reset(d.timeout)
	n, err := d.Reader.Read(p)
	d.timer.Stop()
	return n, d.explain(err)
}

func (d *download) Close() error {
	defer d.cancel(nil)
	return d.closeBody()
}

// awaitFirstByte keeps back headers that promise a body of some length, since
// another attempt's body could not follow them.
func (d *download) awaitFirstByte(resp *http.Response) (*http.Response, error) {
	peeked := bufio.NewReaderSize(d.Reader, 16)
	d.Reader = peeked
	d.timer.Reset(d.timeout)
	_, err := peeked.Peek(1)
	d.timer.Stop()
	if err = d.explain(err); err != nil && !errors.Is(err, io.EOF) {
		_ = d.Close()
		return nil, err
	}
	return resp, nil
}
