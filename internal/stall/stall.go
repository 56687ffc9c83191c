// Package stall abandons attempts on which the server has fallen silent.
package stall

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// Err is in the error of an attempt that has been abandoned.
var Err = errors.New("mistralrate: the attempt has stalled")

// A Guard is a layer that abandons an attempt which brings no header and no byte for Timeout.
type Guard struct {
	Timeout time.Duration
	Next    http.RoundTripper
}

// A watchdog cancels one attempt once its timer has run for the timeout.
type watchdog struct {
	ctx      context.Context
	cancel   context.CancelCauseFunc
	timeout  time.Duration
	timer    *time.Timer
	answered atomic.Bool
}

// RoundTrip implements [http.RoundTripper].
func (s Guard) RoundTrip(req *http.Request) (*http.Response, error) {
	w := &watchdog{timeout: s.Timeout}
	w.ctx, w.cancel = context.WithCancelCause(req.Context())
	w.timer = time.AfterFunc(s.Timeout, w.abandon)
	req = req.WithContext(w.ctx)
	if req.Body != nil && req.Body != http.NoBody {
		req.Body = upload{ReadCloser: req.Body, watchdog: w}
	}
	resp, err := s.Next.RoundTrip(req)
	w.answered.Store(true)
	w.timer.Stop()
	if resp != nil && w.stalled() {
		if resp.Body != nil {
			_ = resp.Body.Close()
		}
		return nil, context.Cause(w.ctx)
	}
	if err != nil || !hasDownload(resp) {
		defer w.cancel(nil)
		return resp, w.explain(err)
	}

	body := &download{watchdog: w, body: resp.Body, closeBody: sync.OnceValue(resp.Body.Close)}
	context.AfterFunc(w.ctx, func() { _ = body.closeBody() }) // Not every base's body heeds the context.
	resp.Body = body
	return resp, nil
}

// hasDownload reports whether resp has a body to time. A socket may rightly be silent.
func hasDownload(resp *http.Response) bool {
	if resp == nil || resp.StatusCode == http.StatusSwitchingProtocols {
		return false
	}
	return resp.Body != nil && resp.Body != http.NoBody
}

func (w *watchdog) abandon() { w.cancel(fmt.Errorf("%w: nothing came for %v", Err, w.timeout)) }

func (w *watchdog) stalled() bool { return errors.Is(context.Cause(w.ctx), Err) }

// explain puts the stall in place of what it has caused. That may be a clean
// end, since a server that sees its caller leave can still close the body properly.
func (w *watchdog) explain(err error) error {
	if err == nil || w.ctx.Err() == nil {
		return err
	}
	if errors.Is(err, io.EOF) && !w.stalled() {
		return err
	}
	return context.Cause(w.ctx)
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
	body      io.Reader
	closeBody func() error
}

func (d *download) Read(p []byte) (int, error) {
	d.timer.Reset(d.timeout)
	n, err := d.body.Read(p)
	d.timer.Stop()
	return n, d.explain(err)
}

func (d *download) Close() error {
	defer d.cancel(nil)
	return d.closeBody()
}
