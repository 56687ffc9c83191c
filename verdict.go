package mistralrate

import (
	"slices"

	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// Why a 429 came. The values appear in spans, metrics and logs.
const (
	causeQuota    = "quota"     // spent for now
	causeCapacity = "capacity"  // Mistral is busy
	causeTool     = "tool"      // a tool's quota
	causeClosed   = "closed"    // a limit of zero, or a day or month spent
	causeTooLarge = "too_large" // the call needs more than waiting can bring
)

// maxBytesPerToken is beyond the sparsest text seen, which had 7.2.
const maxBytesPerToken = 10

// A verdict is what a 429 means.
type verdict struct {
	cause    string
	spent    int  // the index of the reading that refused, or -1
	hopeless bool // a retry would meet the same answer
}

func judge(call *wire.Request, readings []quota.Reading, complaint wire.Complaint) verdict {
	var r quota.Reading
	spent := refusing(readings)
	if spent >= 0 {
		r = readings[spent]
	}
	empty, long := spent >= 0 && r.Remaining == 0, r.Long()
	switch {
	case complaint == wire.Capacity:
		return verdict{causeCapacity, -1, false}
	case empty && r.Tool:
		return verdict{causeTool, -1, long || r.Limit == 0}
	case complaint == wire.ToolLimit:
		return verdict{causeTool, -1, false}
	case empty && (long || r.Limit == 0):
		return verdict{causeClosed, spent, true}
	case !empty && (spent < 0 || complaint == wire.RequestRate || r.Resource == quota.Requests || r.Tool):
		return verdict{causeQuota, -1, false} // a limit that has no header
	case long || r.Remaining == r.Limit || r.Resource == quota.Tokens && call.Text/maxBytesPerToken > r.Limit:
		return verdict{causeTooLarge, spent, true}
	}
	return verdict{causeQuota, spent, false}
}

// refusing picks the reading that is likeliest to have refused, or -1 if there
// is none. Mistral sends only that one, but gateways and older formats send all.
func refusing(readings []quota.Reading) int {
	if len(readings) == 0 {
		return -1
	}
	rank := func(r quota.Reading) []int64 {
		switch {
		case r.Remaining == 0: // the longest wait rules
			return []int64{0, min(r.Limit, 1), -int64(r.Window)}
		case r.Resource == quota.Requests || r.Tool: // one is all that a call needs
			return []int64{2}
		}
		return []int64{1, r.Remaining}
	}
	return slices.Index(readings, slices.MinFunc(readings, func(a, b quota.Reading) int { return slices.Compare(rank(a), rank(b)) }))
}

// teach tells the quota as much of a 429 as is its business.
func (v verdict) teach(a *quota.Answer) {
	a.Spent = v.spent
	switch v.cause {
	case causeQuota:
		a.Outcome = quota.Limited
	case causeClosed:
		a.Outcome = quota.Closed
	case causeCapacity:
		a.Readings = nil
	case causeTool:
		a.Readings, a.RetryAfter = slices.DeleteFunc(slices.Clone(a.Readings), func(r quota.Reading) bool { return !r.Tool }), 0
	case causeTooLarge:
		a.RetryAfter = 0
	}
}
