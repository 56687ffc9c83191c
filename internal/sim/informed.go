package sim

import (
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// informedStep is how late the informed queue may send a call.
const informedStep = 10 * time.Millisecond

// Informed is a [Client] that no real one could be: a first-come queue that
// knows the server's counters and each call's true size, and sends when the
// prompt fits beside the calls in flight. It is a yardstick for waits alone,
// and not a bound. It must be the server's only caller, under calendar windows.
func Informed(base http.RoundTripper, l Load) http.RoundTripper {
	q := &informed{server: base.(*server)}
	for _, limit := range l.Limits {
		q.counters = append(q.counters, &counter{Limit: limit})
	}
	return q
}

// Since it is the only caller, it can work out the counters ahead of time.
type informed struct {
	server *server

	mu       sync.Mutex
	counters []*counter
	last     time.Time // when the last call will arrive, on the server's clock
}

func (q *informed) RoundTrip(req *http.Request) (*http.Response, error) {
	time.Sleep(q.book(callOf(req)))
	return q.server.attempt(req)
}

// foresee takes as long as RoundTrip and ends as it does, at a fraction of the cost.
func (q *informed) foresee(c *call) {
	c.arrived = time.Now().Add(q.book(c) + q.server.delay)
	time.Sleep(time.Until(c.arrived) + c.takes + q.server.delay)
}

// book gives c its turn, and returns the wait for it.
func (q *informed) book(c *call) time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	soonest := time.Now().Add(q.server.skew + q.server.delay)
	if q.last.Before(soonest) {
		q.last = soonest
	}
	lacksRoom := func(n *counter) bool { return n.room(q.last) < q.needs(c, n.Resource) }
	for slices.ContainsFunc(q.counters, lacksRoom) {
		q.last = q.last.Add(informedStep)
	}
	for _, n := range q.counters {
		counted := q.last
		if n.Resource != mistraltest.Requests {
			counted = counted.Add(c.takes)
		}
		n.expect(charge{at: counted, amount: c.cost(n.Resource)})
	}
	return q.last.Sub(soonest)
}

func (q *informed) needs(c *call, resource mistraltest.Resource) int64 {
	if resource == mistraltest.Requests {
		return 1
	}
	return max(1, q.server.needs(c))
}

// A counter follows one of the server's. Its time only moves forward.
type counter struct {
	mistraltest.Limit
	start                       time.Time // of the current window
	previous, current, inFlight int64
	coming                      []charge // in order of time
}

type charge struct {
	at     time.Time
	amount int64
}

func (n *counter) expect(c charge) {
	i, _ := slices.BinarySearchFunc(n.coming, c, func(a, b charge) int { return a.at.Compare(b.at) })
	n.coming = slices.Insert(n.coming, i, c)
	n.inFlight += c.amount
}

// room is what is left at now, beside the calls in flight.
func (n *counter) room(now time.Time) int64 {
	for len(n.coming) > 0 && !n.coming[0].at.After(now) {
		c := n.coming[0]
		n.coming = n.coming[1:]
		n.advance(c.at)
		n.current += c.amount
		n.inFlight -= c.amount
	}
	n.advance(now)
	room := n.Max - n.current - n.inFlight
	if n.Law == mistraltest.CalendarWeighted {
		room -= int64(float64(n.previous) * (1 - float64(now.Sub(n.start))/float64(n.Window)))
	}
	return room
}

func (n *counter) advance(now time.Time) {
	switch elapsed := now.Sub(n.start); {
	case elapsed >= 2*n.Window:
		n.start = now.Truncate(n.Window)
		n.previous = 0
		n.current = 0
	case elapsed >= n.Window:
		n.start = n.start.Add(n.Window)
		n.previous = n.current
		n.current = 0
	}
}
