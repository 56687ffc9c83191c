package main

import (
	"log/slog"
	"net"
	"net/http"
	"runtime/debug"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"github.com/mistralrate/mistralrate/internal/quota"
)

const (
	// callCost is what a call takes beside its headers and body: its goroutines, its
	// buffers and its place in the queue. It is rounded up from a measurement.
	callCost = 64 << 10
	// idleCost is what the process takes with no call.
	idleCost = 24 << 20
	// spareConnections are for the proxy's own routes, and for callers who are being refused.
	spareConnections = 256
)

// limitMemory sets Go's memory limit from the container's, or failing that from
// the machine's memory, unless GOMEMLIMIT has set it.
func limitMemory(logger *slog.Logger) {
	provider := memlimit.ApplyFallback(memlimit.FromCgroup, memlimit.FromSystem)
	if _, err := memlimit.Set(memlimit.WithProvider(provider)); err != nil {
		logger.Warn("cannot find the memory limit; set GOMEMLIMIT", "error", err)
	}
}

// memoryForCalls is the bound on all the calls that the proxy holds. The other half
// of the limit is for garbage, answers on their way and connections that carry no call.
func memoryForCalls() int64 {
	limit := debug.SetMemoryLimit(-1) // A negative value only reads the limit.
	return max(limit-idleCost, 8<<20) / 2
}

// memoryForAnswers is the bound on the answers that the transport reads ahead.
func memoryForAnswers() int64 { return memoryForCalls() / 4 }

// memoryForWindows is the bound on the upstream's wide receive windows.
func memoryForWindows() int64 { return memoryForCalls() / 4 }

// defaultMaxQueue is the default of -max-queue. A queue of small calls fills before the memory
// does, so that a flood is refused while other tenants and models still get in.
func defaultMaxQueue(memory int64) int {
	smallCalls := memory / callCost
	return int(min(smallCalls*3/4, quota.DefaultMaxQueue))
}

// costOf is the memory that r takes beside its body. The proxy keeps two maps of its headers.
func costOf(r *http.Request) int64 {
	const mapEntries = 200
	cost := callCost + len(r.RequestURI)
	for name, values := range r.Header {
		for _, value := range values {
			cost += mapEntries + len(name) + len(value)
		}
	}
	return int64(cost)
}

// connections bounds the callers' connections, which take memory even when they carry no call.
// As many may stay idle as there can be calls, so idle ones never keep a caller out.
type connections struct {
	open    chan struct{} // has an element for each
	maxIdle int
}

func newConnections(memory int64) connections {
	calls := int(min(memory/callCost, 1<<24))
	return connections{
		open:    make(chan struct{}, 2*calls+spareConnections),
		maxIdle: calls,
	}
}

// track is the server's ConnState hook. The server calls it for a new connection
// before it accepts the next, so callers beyond the bound wait in the kernel's backlog.
func (c connections) track(_ net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		c.open <- struct{}{}
	case http.StateClosed, http.StateHijacked:
		<-c.open
	}
}

// closeIfCrowded makes an answer the last on its connection, if too many are open.
func (c connections) closeIfCrowded(answer http.Header) {
	if len(c.open) > c.maxIdle {
		answer.Set("Connection", "close")
	}
}
