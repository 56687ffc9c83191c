package sim

import (
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// A Load is a server and the traffic that is sent to it.
type Load struct {
	Name   string
	Must   Target
	Limits []mistraltest.Limit // the first is the one that binds; a script sets them as it starts
	Spell  Spell

	Repeats uint64 // multiplies the runs of a load that varies too much for a few to give a steady mean

	script           func(*run) // the steady backlog, if nil
	cacheAdmitsFree  bool       // cached tokens need no room at admission
	chargesOnArrival bool       // calls in flight cannot overdraw a token limit
	quirks           quirks

	// The rest shapes the steady backlog.
	Headers      mistraltest.Format
	Streams      bool
	BareStreams  bool
	Images       bool
	Cached       float64 // share of each prompt
	Faults       float64 // share of attempts
	ChangeBy     float64 // multiplies the binding limit halfway through
	ForeignShare float64 // of the quota, sent by another program
	Transports   int     // that share nothing
	Workers      int     // 8, 400 or 50 by the seed, if zero
	MinWorkers   int     // needed to saturate the quota
}

// A Target is what a client should reach under a load. A load's tests say which parts apply.
type Target struct {
	Used     float64       // the least of the quota, in percent
	Refusals float64       // the most 429s for 100 calls
	Took     time.Duration // the longest for the whole job
}

// boundBy returns limits for a minute under today's laws, of which only the first binds.
func boundBy(resource mistraltest.Resource, limit int64) []mistraltest.Limit {
	requests := mistraltest.Limit{Resource: mistraltest.Requests, Max: 3000, Window: time.Minute, Law: mistraltest.CalendarFixed}
	sized := mistraltest.Limit{Resource: mistraltest.Tokens, Max: 20_000_000, Window: time.Minute, Law: mistraltest.CalendarWeighted}
	if resource == mistraltest.Requests {
		requests.Max = limit
		return []mistraltest.Limit{requests, sized}
	}
	sized.Resource = resource
	sized.Max = limit
	return []mistraltest.Limit{sized, requests}
}
