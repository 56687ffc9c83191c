package sim

import (
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// A failure is a way for an attempt to end badly. It uses no quota.
type failure struct {
	name  string
	takes time.Duration      // besides the network's delay
	fault *mistraltest.Fault // the answer, unless there is an err
	err   error
}

var (
	unavailable   = &failure{name: "a 503", fault: mistraltest.Unavailable()}
	overCapacity  = &failure{name: "a capacity 429", fault: mistraltest.OverCapacity()}
	internalError = &failure{name: "a 500", fault: errorPage(http.StatusInternalServerError)}
	badGateway    = &failure{name: "a 502", fault: errorPage(http.StatusBadGateway)}
	timedOut      = &failure{name: "a 504 after 40 s", takes: 40 * time.Second, fault: errorPage(http.StatusGatewayTimeout)}
	rejected      = &failure{name: "a 400", fault: errorPage(http.StatusBadRequest)}
	dialRefused   = &failure{name: "no connection", err: &net.OpError{Op: "dial", Net: "tcp", Err: syscall.ECONNREFUSED}}
	brokenOff     = &failure{name: "a broken connection", takes: time.Second, err: io.ErrUnexpectedEOF}
)

func errorPage(status int) *mistraltest.Fault {
	return &mistraltest.Fault{Status: status, Body: `{"object":"error","message":"` + http.StatusText(status) + `"}`}
}

// fail ends req with f.
func (s *server) fail(req *http.Request, f *failure) (*http.Response, error) {
	s.failed.Add(1)
	date := s.dateIn(s.delay + f.takes)
	if err := sleep(req.Context(), 2*s.delay+f.takes); err != nil {
		return nil, err
	}
	if f.err != nil {
		return nil, f.err
	}
	resp := errorResponse(f.fault, date)
	resp.Request = req
	return resp, nil
}

func errorResponse(fault *mistraltest.Fault, date string) *http.Response {
	return &http.Response{
		StatusCode:    fault.Status,
		Header:        http.Header{"Content-Type": {"application/json"}, "Date": {date}},
		Body:          io.NopCloser(strings.NewReader(fault.Body)),
		ContentLength: -1,
	}
}

// failureOf returns the failure that c's latest attempt meets, if any.
func (s *server) failureOf(c *call) *failure {
	d := s.luckOf(c, failureLuck)
	luck := d.Float64()
	spell := s.load.Spell
	if luck < s.load.Faults {
		return oneOf(d, unavailable, overCapacity)
	}
	if luck < spell.Share && spell.covers(c.arrived.Sub(s.started)) {
		return spell.failure
	}
	return c.alwaysMeets
}
