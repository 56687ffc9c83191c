package sim

import (
	"time"

	fake "github.com/mistralrate/mistralrate/mistraltest"
)

// A Load is a server and the traffic that is sent to it.
type Load struct {
	Name   string
	Must   Target
	Limits []fake.Limit // the first is the one that binds; a script sets them as it starts
	Spell  Spell

	Repeats uint64 // multiplies the runs of a load that varies too much for a few to give a steady mean

	script           func(*run) // the steady backlog, if nil
	cacheAdmitsFree  bool       // cached tokens need no room at admission
	chargesOnArrival bool       // calls in flight cannot overdraw a token limit

	// The rest shapes the steady backlog.
	Headers      fake.Format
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

// A Target is the least quota used, in percent, and the most 429s for 100 calls.
type Target struct{ Used, Refusals float64 }

// boundBy returns limits for a minute under today's laws, of which only the first binds.
func boundBy(resource fake.Resource, limit int64) []fake.Limit {
	requests := fake.Limit{Resource: fake.Requests, Max: 3000, Window: time.Minute, Law: fake.CalendarFixed}
	sized := fake.Limit{Resource: fake.Tokens, Max: 20_000_000, Window: time.Minute, Law: fake.CalendarWeighted}
	if resource == fake.Requests {
		requests.Max = limit
		return []fake.Limit{requests, sized}
	}
	sized.Resource, sized.Max = resource, limit
	return []fake.Limit{sized, requests}
}
