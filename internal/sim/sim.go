// Package sim plays traffic against the fake API in simulated time.
//
// A [Load] is a named kind of traffic with a target, and [Run] plays it. A
// [Situation] is drawn at random, so that a search can look for one in which a
// client does badly. Either is played through any [Client].
package sim

import (
	"context"
	"io"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// settleTime lets the server finish the calls whose callers have left.
const settleTime = 3 * time.Minute

// tick parts events that would otherwise fall on one instant. Go runs those in
// any order, so a seed would not give the same run twice.
const tick = time.Microsecond

// A Client builds the transport under test. It is told the load, if it wants to know.
type Client func(base http.RoundTripper, l Load) http.RoundTripper

// A run is one load, sent once.
type run struct {
	Load
	seed   uint64
	random *rand.Rand // for the load's script alone
	client Client

	server     *server
	transports []http.RoundTripper
	callers    sync.WaitGroup
	calls      atomic.Uint64 // sent so far

	mu       sync.Mutex
	result   Result
	answered int64 // what the calls that were served cost of the binding limit
}

// Run sends l through client. The seed picks the calls, the server's clock,
// the network's delay, and the workers or the exact limit.
func Run(t *testing.T, l Load, client Client, seed uint64) (result Result) {
	t.Helper()
	if l.script == nil {
		l.script = steadyBacklog
	}
	synctest.Test(t, func(*testing.T) {
		r := newRun(l, client, seed)
		l.script(r)
		r.callers.Wait()
		r.result.Took = r.elapsed()
		time.Sleep(settleTime)

		result = r.result
		result.Faults = int(r.server.failed.Load())
		result.Unread = max(0, r.server.api.Counts().Served-result.Served)
		result.Refusals = 100 * float64(r.server.refused.Load()) / float64(max(1, result.Served))
	})
	return result
}

func newRun(l Load, client Client, seed uint64) *run {
	return &run{Load: l, seed: seed, random: rand.New(rand.NewPCG(seed, 0)), client: client}
}

// connect starts the server and the client. Every script calls it first.
func (r *run) connect(limits []mistraltest.Limit) {
	r.Limits = limits
	r.server = newServer(r.Load, r.seed, r.random)
	r.transports = []http.RoundTripper{r.client(r.server, r.Load)}
	for len(r.transports) < r.Transports {
		time.Sleep(tick)
		r.transports = append(r.transports, r.client(r.server, r.Load))
	}
}

func (r *run) elapsed() time.Duration { return time.Since(r.server.started) }

// near returns n, give or take a tenth.
func (r *run) near(n int64) int64 { return between(r.random, n-n/10, n+n/10) }

// A worker is one of a run's callers, with a transport and random numbers of its own.
type worker struct {
	number    int
	transport http.RoundTripper
	random    *rand.Rand
}

// stagger keeps w from acting at the same instant as other workers.
func (w worker) stagger() { time.Sleep(time.Duration(w.number+1) * tick) }

// spawn starts n workers.
func (r *run) spawn(n int, work func(worker)) {
	for i := range n {
		w := worker{
			number:    i,
			transport: r.transports[i%len(r.transports)],
			random:    rand.New(rand.NewPCG(r.seed, uint64(i)+1)),
		}
		r.callers.Go(func() {
			w.stagger()
			work(w)
		})
	}
}

// share has workers send the job's calls between them, each as soon as its last has ended.
func (r *run) share(calls, workers int, send func(w worker, i int)) {
	var taken atomic.Int64
	r.spawn(workers, func(w worker) {
		for {
			i := int(taken.Add(1)) - 1
			if i >= calls {
				return
			}
			send(w, i)
			w.stagger()
		}
	})
}

// send makes the call, and records how it ended unless ctx ended it.
func (r *run) send(ctx context.Context, transport http.RoundTripper, c call) {
	start := time.Now()
	c.number = r.calls.Add(1)
	served := deliver(ctx, transport, &c)

	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case served:
		r.result.Served++
		r.answered += c.cost(r.Limits[0].Resource)
		if !c.untimed {
			r.result.Waits = append(r.result.Waits, c.arrived.Sub(start))
		}
	case ctx.Err() == nil:
		r.result.Lost++
	}
}

// deliver reports whether c was served.
func deliver(ctx context.Context, transport http.RoundTripper, c *call) bool {
	if q, ok := transport.(*informed); ok {
		q.foresee(c)
		return true
	}
	ctx, release := c.context(ctx)
	defer release()
	req, recycle := c.request(ctx)
	defer recycle()
	return read(transport.RoundTrip(req)) //nolint:bodyclose // read closes it.
}

// start sends c without waiting for its answer.
func (r *run) start(c call) {
	r.callers.Go(func() { r.send(context.Background(), r.transports[0], c) })
	time.Sleep(tick)
}

// read reports whether a whole 200 came.
func read(resp *http.Response, err error) bool {
	if err != nil {
		return false
	}
	defer func() { _ = resp.Body.Close() }()
	_, err = io.Copy(io.Discard, resp.Body)
	return err == nil && resp.StatusCode == http.StatusOK
}
