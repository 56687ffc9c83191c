package mistralrate

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// judge429 finds what a 429 is for. It leaves in the answer as much as is the quota's business.
func (v *verdict) judge429(x exchanged) {
	v.Kind = breaker.Status429
	complaint := v.failure.Complaint()
	switch complaint {
	case wire.Money:
		v.giveUp(causeMoney)
		v.Readings = nil
	case wire.Capacity:
		v.cause = causeCapacity
		v.Outcome = ledger.Busy
		v.Readings = nil
		v.Text += " for capacity"
	default:
		v.judgeLimit(x, complaint)
	}
}

// judgeLimit takes a 429 that is for some limit, and finds which.
func (v *verdict) judgeLimit(x exchanged, complaint wire.Complaint) {
	var r ledger.Reading
	index := likeliestSpent(v.Readings)
	if index != noReading {
		r = v.Readings[index]
	}
	empty := index != noReading && r.Remaining == 0
	closed := empty && (r.Long() || r.Limit == 0)
	toolIsSpent := empty && r.Tool
	if toolIsSpent || complaint == wire.ToolLimit {
		v.blameTool(toolIsSpent && closed)
		return
	}
	if closed {
		v.cause = causeClosed
		v.Outcome = ledger.Closed
		v.hopeless = true
		v.blameReading(index)
		return
	}

	// A limit with some room left can have refused the call only for its size.
	hasRoom := index != noReading && !empty
	mayBeForSize := hasRoom && !countsCalls(r) && complaint != wire.RequestRate
	if mayBeForSize && tooLarge(x, r) {
		v.giveUp(causeTooLarge)
		return
	}
	v.cause = causeQuota
	v.Outcome = ledger.Limited
	waitMakesRoom := mayBeForSize && comesBack(r)
	if empty || waitMakesRoom {
		v.blameReading(index)
	}
}

// blameTool keeps a tool's 429 from slowing the model.
func (v *verdict) blameTool(closed bool) {
	v.cause = causeTool
	v.hopeless = v.hopeless || closed
	v.RetryAfter = 0
	v.Readings = slices.DeleteFunc(v.Readings, func(r ledger.Reading) bool { return !r.Tool })
}

func (v *verdict) blameReading(index int) {
	r := v.Readings[index]
	v.Spent = index
	v.Text += fmt.Sprintf(" for a limit of %d %s per %s", r.Limit, wire.CleanName(r.Resource), ledger.WindowName(r.Window))
}

// countsCalls reports whether r is a limit on requests or tool calls. One unit of room is then enough for a call.
func countsCalls(r ledger.Reading) bool { return r.Resource == ledger.Requests || r.Tool }

// comesBack reports whether a wait would leave more of r's limit than there is now.
func comesBack(r ledger.Reading) bool { return !r.Long() && r.Remaining < r.Limit }

// tooLarge reports whether no wait will make room for a call that got a 429 with some of r's limit left.
func tooLarge(x exchanged, r ledger.Reading) bool {
	if comesBack(r) {
		return x.size.Exceeds(r.Resource, float64(r.Limit))
	}
	// This is all the room that there will be. The 429 is for it, unless the prompt clearly fits.
	onlyText := x.call.Tokens && !x.call.Hidden && x.call.Media == 0
	sizeIsKnown := onlyText && r.Resource == ledger.Tokens
	clearlyFits := sizeIsKnown && 2*x.size.Prompt <= r.Remaining
	return !clearlyFits
}

// likeliestSpent picks the reading that a 429 is likeliest to be for, or noReading if
// there is none. Mistral sends only that one, but gateways and older formats send all.
func likeliestSpent(readings []ledger.Reading) int {
	if len(readings) == 0 {
		return noReading
	}
	return slices.Index(readings, slices.MinFunc(readings, compareSpent))
}

// compareSpent puts first the reading that is likelier to have refused a call.
func compareSpent(a, b ledger.Reading) int {
	if a.Remaining == 0 && b.Remaining == 0 { // The longest wait rules, and a limit of zero never ends.
		return cmp.Or(cmp.Compare(min(a.Limit, 1), min(b.Limit, 1)), cmp.Compare(b.Window, a.Window))
	}
	return cmp.Or(cmp.Compare(spentRank(a), spentRank(b)), cmp.Compare(a.Remaining, b.Remaining))
}

// spentRank is lowest for a limit that is empty, and highest for one that has room for any call.
func spentRank(r ledger.Reading) int {
	switch {
	case r.Remaining == 0:
		return 0
	case !countsCalls(r):
		return 1
	}
	return 2
}
