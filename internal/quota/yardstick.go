package quota

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A yardstick measures calls in whatever limits the quota. Its unit is the usual
// call, so that tenants' shares keep their meaning when another limit takes over.
type yardstick struct {
	resource string        // that has lately held the queue for longest
	usual    float64       // amount of it that a call takes; zero until one has been measured
	lead     time.Duration // how long other resources must hold the queue to take over
	latest   resourceWait
}

// A resourceWait is a stretch of time in which the queue expects to wait for a resource.
type resourceWait struct {
	resource string
	since    time.Time
	atMost   time.Duration
}

const (
	// maxLead keeps a limit that holds the queue for a moment, as a window begins, from taking over.
	maxLead = 6 * time.Second
	// requestsDiscount divides the time spent waiting for requests, because
	// a rate spaces every call out, even where another limit is the tighter one.
	requestsDiscount = 10
)

// heldBy notes that the queue waits for resource from now on, for so long at most.
func (y *yardstick) heldBy(now time.Time, resource string, atMost time.Duration) {
	ended := y.latest
	y.latest = resourceWait{resource: resource, since: now, atMost: atMost}

	held := min(now.Sub(ended.since), ended.atMost)
	if ended.resource == ledger.Requests {
		held /= requestsDiscount
	}
	switch {
	case y.resource == "" && resource != "":
		y.measureIn(resource)
	case ended.resource == "":
	case ended.resource == y.resource:
		y.lead = min(y.lead+held, maxLead)
	case held < y.lead:
		y.lead -= held
	default:
		y.measureIn(ended.resource)
	}
}

func (y *yardstick) measureIn(resource string) {
	y.resource = resource
	y.usual = 0
	y.lead = maxLead
}

// expect returns the cost of a call that is expected to take so many tokens.
func (y *yardstick) expect(tokens int64) float64 {
	if y.resource != ledger.Tokens || y.usual == 0 {
		return 1
	}
	return float64(tokens) / y.usual
}

// measure returns the cost of a call that has ended.
func (y *yardstick) measure(answer ledger.Answer, tokens int64, took time.Duration) float64 {
	amount := 1.0
	switch y.resource {
	case ledger.Tokens:
		amount = float64(tokens)
	case ledger.Concurrency:
		amount = took.Seconds()
	default:
		for _, r := range answer.Readings {
			if r.Resource == y.resource && r.Cost > 0 {
				amount = float64(r.Cost)
			}
		}
	}
	if amount == 0 {
		return 1 // A failure has had a turn too, or a tenant with bad inputs would take them all.
	}
	if y.usual == 0 {
		y.usual = amount
	}
	const memory = 64 // calls
	y.usual += (amount - y.usual) / memory
	return amount / y.usual
}
