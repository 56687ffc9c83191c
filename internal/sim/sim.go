// Package sim runs loads against the fake API in simulated time.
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
		r := &run{Load: l, seed: seed, random: rand.New(rand.NewPCG(seed, 0)), client: client}
		l.script(r)
		r.callers.Wait()
		r.result.Took = time.Since(r.server.started)
		time.Sleep(settleTime)
		r.result.Faults, r.result.Unread = int(r.server.failed.Load()), max(0, r.server.api.Counts().Served-r.result.Served)
		r.result.Refusals = 100 * float64(r.server.refused.Load()) / float64(max(1, r.result.Served))
		result = r.result
	})
	return result
}

// connect starts the server and the client. Every script calls it first.
func (r *run) connect(limits []mistraltest.Limit) {
	r.Limits = limits
	r.server = newServer(r.Load, r.seed, r.random)
	for range max(1, r.Transports) {
		r.transports = append(r.transports, r.client(r.server, r.Load))
	}
}

// near returns n, give or take a tenth.
func (r *run) near(n int64) int64 { return between(r.random, n-n/10, n+n/10) }

func between[N ~int64](random *rand.Rand, least, most N) N {
	return least + N(random.Int64N(int64(most-least+1)))
}

// spawn starts n callers, each with a transport and random numbers of its own.
func (r *run) spawn(n int, caller func(http.RoundTripper, *rand.Rand)) {
	for i := range n {
		r.callers.Go(func() { caller(r.transports[i%len(r.transports)], rand.New(rand.NewPCG(r.seed, uint64(i)+1))) })
	}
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
