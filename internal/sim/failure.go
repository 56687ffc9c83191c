package sim

import (
	"cmp"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"
	"time"

	fake "github.com/mistralrate/mistralrate/mistraltest"
)

// A failure is a way for an attempt to end badly. It uses no quota.
type failure struct {
	name  string
	takes time.Duration // besides the network's delay
	fault *fake.Fault   // the answer, unless there is an err
	err   error
}

var (
	unavailable   = &failure{name: "a 503", fault: fake.Unavailable()}
	overCapacity  = &failure{name: "a capacity 429", fault: fake.OverCapacity()}
	internalError = &failure{name: "a 500", fault: errorPage(http.StatusInternalServerError)}
	badGateway    = &failure{name: "a 502", fault: errorPage(http.StatusBadGateway)}
	timedOut      = &failure{name: "a 504 after 40 s", takes: 40 * time.Second, fault: errorPage(http.StatusGatewayTimeout)}
	rejected      = &failure{name: "a 400", fault: errorPage(http.StatusBadRequest)}
	dialRefused   = &failure{name: "no connection", err: &net.OpError{Op: "dial", Net: "tcp", Err: syscall.ECONNREFUSED}}
	brokenOff     = &failure{name: "a broken connection", takes: time.Second, err: io.ErrUnexpectedEOF}
)

func errorPage(status int) *fake.Fault {
	return &fake.Fault{Status: status, Body: `{"object":"error","message":"` + http.StatusText(status) + `"}`}
}

// fail ends req with f.
func (s *server) fail(req *http.Request, f *failure) (*http.Response, error) {
	s.failed.Add(1)
	date := time.Now().Add(s.skew + s.delay + f.takes).UTC().Format(http.TimeFormat)
	if err := cmp.Or(sleep(req.Context(), 2*s.delay+f.takes), f.err); err != nil {
		return nil, err
	}
	return &http.Response{
		StatusCode: f.fault.Status, Header: http.Header{"Content-Type": {"application/json"}, "Date": {date}},
		Body: io.NopCloser(strings.NewReader(f.fault.Body)), ContentLength: -1, Request: req,
	}, nil
}
