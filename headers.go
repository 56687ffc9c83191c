package mistralrate

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// This file turns a response's headers into one reading for each limit. It is helped by
// headers_names.go, which knows each host's names, headers_limit.go, which reads the
// fields of one limit, and headers_values.go and headers_ietf.go, which parse values.

// maxLimits is how many limits are read from one server, and how many items from a list.
const maxLimits = 16

// rateHeaders is what a response's headers say of its quota.
type rateHeaders struct {
	readings []ledger.Reading // sorted by resource and window, with one for each
	tokens   int64            // the call's cost, or -1
	date     time.Time        // zero if absent
}

// readHeaders reads the limits in every [format], and ignores whatever is malformed.
func readHeaders(h http.Header, route wire.Route) rateHeaders {
	if parseCount(first(h["Age"])) > 0 {
		return rateHeaders{tokens: -1} // A cache kept this answer, so its headers are out of date.
	}
	var own, relayed limitHeaders
	for text, values := range h {
		name := lookUpName(text)
		if name.relayed {
			relayed.add(name, values)
		} else {
			own.add(name, values)
		}
	}
	date := dateOf(h)
	readings := append(own.readings(route, date), relayed.readings(route, date)...)
	return rateHeaders{
		readings: keepTightest(mergeRepeats(readings)),
		tokens:   parseCost(cmp.Or(own.tokens, relayed.tokens)),
		date:     date,
	}
}

// mergeRepeats joins two readings of the same limit, of which one names its window and the
// other its reset. Kong sends such a pair for whichever of its limits has least left.
func mergeRepeats(readings []ledger.Reading) []ledger.Reading {
	for i, short := range slices.Backward(readings) {
		full := slices.IndexFunc(readings, func(r ledger.Reading) bool { return repeats(short, r) })
		if full >= 0 {
			readings[full].Reset = cmp.Or(readings[full].Reset, short.Reset)
			readings = slices.Delete(readings, i, i+1)
		}
	}
	return readings
}

// repeats reports whether short is the same reading as full, but for the window, which only full names.
func repeats(short, full ledger.Reading) bool {
	if short.Window != 0 || full.Window == 0 || short.FullIn != 0 {
		return false
	}
	sameCount := short.Resource == full.Resource && short.Limit == full.Limit && short.Remaining == full.Remaining
	return sameCount && resetFits(short.Reset, full.Window)
}

// keepTightest sorts readings, and keeps the one with least left for each resource and window.
// A gateway and the server behind it may both limit the same thing.
func keepTightest(readings []ledger.Reading) []ledger.Reading {
	slices.SortFunc(readings, func(a, b ledger.Reading) int {
		return cmp.Or(
			cmp.Compare(a.Resource, b.Resource),
			cmp.Compare(a.Window, b.Window),
			cmp.Compare(a.Remaining-a.Overdraft, b.Remaining-b.Overdraft),
			cmp.Compare(a.Limit, b.Limit),
			cmp.Compare(b.Reset, a.Reset), // the longer wait comes first
			cmp.Compare(b.FullIn, a.FullIn),
		)
	})
	return slices.CompactFunc(readings, func(a, b ledger.Reading) bool {
		return a.Resource == b.Resource && a.Window == b.Window
	})
}

// A limitHeaders gathers the headers of one server, as text.
type limitHeaders struct {
	limits   [maxLimits]limitText // an array, to spare each response an allocation
	count    int                  // how many of limits are in use
	tokens   string               // the call's cost
	costs    map[string]string    // its cost in other resources
	refuser  string               // the limit that Azure says has refused the call
	policies string               // the IETF's RateLimit-Policy list
	state    string               // the IETF's RateLimit list
}

func (r *limitHeaders) add(name headerName, values []string) {
	switch name.field {
	case limitField:
		r.limitOf(name).limit = first(values)
		if name.format == gatewayFormat {
			r.limitOf(name).limit = joinList(values)
		}
	case remainingField:
		r.limitOf(name).remaining = first(values)
	case resetField:
		r.limitOf(name).reset = first(values)
	case periodField:
		r.limitOf(name).period = first(values)
	case refuserField:
		r.refuser = strings.ToLower(first(values))
	case policyField:
		if !name.prefixed || r.policies == "" { // The IETF's own name wins, whichever comes first.
			r.policies = joinList(values)
		}
	case stateField:
		r.state = joinList(values)
	case costField:
		r.addCost(name.resource, first(values))
	}
}

func (r *limitHeaders) addCost(resource, cost string) {
	if resource == ledger.Tokens {
		r.tokens = cost
		return
	}
	if r.costs == nil {
		r.costs = map[string]string{}
	}
	r.costs[resource] = cost
}

// limitOf finds or adds the limit that a header belongs to. Beyond maxLimits, what is written to it is dropped.
func (r *limitHeaders) limitOf(name headerName) *limitText {
	for i := range r.count {
		if r.limits[i].limitName == name.limitName {
			return &r.limits[i]
		}
	}
	if r.count == maxLimits {
		return new(limitText)
	}
	added := &r.limits[r.count]
	added.limitName = name.limitName
	r.count++
	return added
}

func (r *limitHeaders) readings(route wire.Route, date time.Time) []ledger.Reading {
	readings := make([]ledger.Reading, 0, r.count)
	for _, l := range append(r.limits[:r.count], listedLimits(r.state, r.policies)...) {
		if l.format == gatewayFormat && l.period == "" {
			l.limit, l.period = splitQuota(l.limit, r.policies)
		}
		reading, ok := l.parse(date)
		if !ok || r.supersedes(l) {
			continue
		}
		if l.format == bucketFormat && !r.concerns(reading) {
			continue
		}
		cost := parseCost(r.costs[l.resource])
		reading.Cost = max(0, cost)
		reading.Tool = isTool(l.resource, route, cost >= 0)
		readings = append(readings, reading)
	}
	return readings
}

// isTool reports whether resource is a tool's and not the model's. What an agent
// draws on without a price is a tool, even one that is not yet known by name.
func isTool(resource string, route wire.Route, priced bool) bool {
	if isRequestsOrTokens(resource) {
		return false
	}
	return wire.NamesTool(resource) || (route.Agentic && !priced)
}

// supersedes reports whether Mistral's own headers tell of the resource that l limits, and l only repeats them.
func (r *limitHeaders) supersedes(l limitText) bool {
	if l.format != bucketFormat && l.format != legacyFormat {
		return false
	}
	return slices.ContainsFunc(r.limits[:r.count], func(other limitText) bool {
		whole := other.limit != "" && other.remaining != ""
		return whole && other.format == mistralFormat && other.resource == l.resource
	})
}

// concerns makes Azure's limits read as Mistral's, whose 429 carries only the one that refused.
func (r *limitHeaders) concerns(reading ledger.Reading) bool {
	return r.refuser == "" || strings.Contains(r.refuser, strings.TrimSuffix(reading.Resource, "s"))
}
