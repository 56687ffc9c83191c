package quota

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A yardstick measures calls in whatever limits the quota. Its unit is the usual
// call, so that tenants' shares keep their meaning when another limit takes over.
type yardstick struct {
	resource string  // that last held the queue
	usual    float64 // amount of it that a call takes; zero until one has been measured
	heldAt   time.Time
}

// heldBy notes that the queue waits for resource. A rate of requests spaces every call out for a moment,
// even where another limit is the tighter one, so it takes over only when no other has held for a minute.
func (y *yardstick) heldBy(now time.Time, resource string) {
	switch {
	case resource == "":
	case resource == y.resource:
		y.heldAt = now
	case resource != ledger.Requests || now.Sub(y.heldAt) > time.Minute:
		*y = yardstick{resource: resource, heldAt: now}
	}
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
