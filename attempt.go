package mistralrate

import (
	"errors"
	"maps"
	"net/http"
	"time"

	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// A sender is a layer below the retry loop. It sends one attempt of a call, and closes the request's body.
type sender interface {
	send(req *http.Request, call *wire.Request, p progress) outcome
}

// progress describes a call as it stands before an attempt. It is passed by value and never changed in place.
type progress struct {
	route   string // a call to another route, under the same context, is not this call
	began   time.Time
	timeout time.Time // when the caller has said that it will hang up; zero if it has not

	attempts     int           // sent so far
	retries      int           // backoffs so far; a move to a fallback is an attempt, but no retry
	waited       time.Duration // in queues and backoffs
	histories    map[quota.Key]quota.History
	detour       detour
	hasFallbacks bool
}

// timeoutHeaders are where the SDKs that Stainless generates, OpenAI's among them, state their timeout in seconds.
var timeoutHeaders = [...]string{"X-Stainless-Read-Timeout", "X-Stainless-Timeout"}

func newProgress(req *http.Request, call *wire.Request) progress {
	p := progress{route: call.Name, began: time.Now()}
	for _, name := range timeoutHeaders {
		text := first(req.Header[name])
		if text == "" {
			continue
		}
		if timeout := parseWait(text, p.began); timeout > 0 {
			p.timeout = p.began.Add(timeout)
		}
	}
	return p
}

// withHistory returns p with h as what the call has met on one quota.
func (p progress) withHistory(key quota.Key, h quota.History) progress {
	histories := map[quota.Key]quota.History{}
	maps.Copy(histories, p.histories)
	histories[key] = h
	p.histories = histories
	return p
}

// An outcome is how an attempt ended.
type outcome struct {
	resp *http.Response
	err  error
	report
}

// A report is what the layers below the retry loop made of an attempt.
type report struct {
	verdict
	progress progress // with this attempt, if it was sent
	model    string   // of the quota
	final    bool     // a retry layer below has retried it and given up

	// These come from a throttle. The lease is nil if none has sent the attempt.
	lease   *quota.Lease
	outlook quota.Outlook
	weighed bool // the outlook is about this verdict

	// These come from the fallback layer.
	fallbacks []string      // all that the call has
	movedTo   string        // the one that the attempt went to, if any
	took      time.Duration // from its sending to its answer
}

func (o outcome) failed() bool { return o.err != nil || o.failure != nil }

// unsent reports whether the attempt was refused, or its body could not be opened again.
func (o outcome) unsent() bool {
	_, refused := errors.AsType[*RefusedError](o.err)
	return refused || errors.Is(o.err, errRewind)
}

// keep frees the connection of a failure that may yet be returned to the caller.
func (o outcome) keep() {
	if o.failure != nil {
		o.failure.Release()
	}
}

func (o outcome) discard() {
	if o.resp != nil && o.resp.Body != nil {
		_ = o.resp.Body.Close()
	}
}

func (o outcome) setHeader(name, value string) {
	if o.resp.Header == nil {
		o.resp.Header = http.Header{}
	}
	o.resp.Header.Set(name, value)
}
