package ledger

import (
	"slices"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
)

// hiddenLimits keep calls within the limits that no header shows. They are learnt from 429s that name no limit.
//
// One such 429 may be chance, so the next attempt goes at once. When three in a row are refused, we
// measure: we cap the calls in flight at the number then in flight, and the calls a second at the number
// accepted in the last second. If other models were busy too, we also cap the sums over all models.
// If the attempt after a measure is refused as well, a longer window must be spent. The quota
// then pauses, and we cap the calls a minute at the number accepted in the last minute.
//
// Each cap then feels for the true limit, as [adaptiveCap] describes. If 429s go on coming
// one at a time, the caps are not helping, and are doubled.
// Before any 429, a [slowStart] keeps the first burst from meeting one for each call.
type hiddenLimits struct {
	SlowStart slowStart   `json:"slow_start,omitzero"`
	InFlight  adaptiveCap `json:"in_flight,omitzero"`
	PerSecond rateCap     `json:"per_second"`
	PerMinute rateCap     `json:"per_minute"`
	AllModels sharedCaps  `json:"all_models,omitzero"`

	// Attempts are numbered from 1 as they are sent.
	Sent        int   `json:"sent"`
	Refused     []int `json:"refused,omitempty"`      // the last few that got such a 429
	Strays      int   `json:"strays,omitempty"`       // those that came alone and changed nothing, since the last measure
	ChangedAt   int   `json:"changed_at,omitempty"`   // the last that was sent before a 429 changed the caps
	Measured    bool  `json:"measured,omitempty"`     // that change was a measure, and not a raise put back
	WindowSpent bool  `json:"window_spent,omitempty"` // a longer window is spent, and nothing has been accepted since
}

// A position is where an attempt stood among the others when it was sent.
type position struct {
	number    int
	inFlight  int   // other calls to its model
	allModels usage // other calls of its account
}

const (
	// inFlightTrial is how long a raise of the calls in flight must go without a 429.
	inFlightTrial = time.Second
	// keptRefusals bounds [hiddenLimits.Refused]. It is more than three, since 429s can overtake each other.
	keptRefusals = 8
)

var (
	aSecond = rateWindow{length: time.Second, trial: 2 * time.Second}
	aMinute = rateWindow{length: time.Minute, trial: time.Minute, burst: 0.2}
)

func (h *hiddenLimits) advance(now time.Time) {
	h.SlowStart.expire(now)
	h.InFlight.expire(now)
	h.AllModels.expire(now)
	h.PerSecond.advance(now, aSecond)
	h.PerMinute.advance(now, aMinute)
}

// check says how long a must wait. The quota is cold if no header has named a limit.
func (h *hiddenLimits) check(now time.Time, a Attempt, load Load, cold bool) Decision {
	d := waitOn(Concurrency, "inferred concurrency", h.InFlight.waitForSlot(now, load.Calls))
	d = d.And(waitOn(Requests, "inferred requests per second", h.PerSecond.wait(now, aSecond)))
	d = d.And(waitOn(Requests, "inferred requests per minute", h.PerMinute.wait(now, aMinute)))
	d = d.And(h.AllModels.check(now, h.usageOfAccount(now, a, load), a.OtherModels))
	if r, ok := h.rampFor(now, cold); ok {
		d = d.And(waitFor("cold start", h.SlowStart.wait(now, r, load.Unanswered)))
	}
	return d
}

// rampFor returns the ramp of the slow start, if one applies. Once headers have named a limit, a
// burst that fits goes at once, unless it began before that or a 429 has hinted at a hidden limit.
func (h *hiddenLimits) rampFor(now time.Time, cold bool) (_ ramp, applies bool) {
	if cold {
		return coldRamp, true
	}
	return warmRamp, h.SlowStart.underWay(now) || len(h.Refused) > 0
}

func waitOn(resource, limit string, wait time.Duration) Decision {
	if wait <= 0 {
		return Decision{}
	}
	return Decision{Wait: wait, Limit: limit, Resource: resource}
}

func (h *hiddenLimits) usageOfAccount(now time.Time, a Attempt, load Load) usage {
	return usage{
		inFlight:   a.OtherModels.InFlight + load.Calls,
		lastSecond: a.OtherModels.LastSecond + h.PerSecond.Accepted.atMost(now, aSecond),
	}
}

// admit counts a as sent. The load does not include it yet.
func (h *hiddenLimits) admit(now time.Time, a Attempt, load Load, cold bool) position {
	h.Sent++
	pos := position{number: h.Sent, inFlight: load.Calls, allModels: h.usageOfAccount(now, a, load)}
	if r, ok := h.rampFor(now, cold); ok {
		h.SlowStart.admit(now, r, load.Unanswered)
	}
	h.InFlight.takeSlot(now, pos.inFlight, inFlightTrial)
	h.AllModels.take(now, pos.allModels)
	h.PerSecond.take(now, aSecond)
	h.PerMinute.take(now, aMinute)
	return pos
}

// accepted notes that the server has taken a on.
func (h *hiddenLimits) accepted(a Attempt) {
	if a.position.number > h.ChangedAt {
		h.WindowSpent = false
	}
}

// uncount takes back an attempt that the server has not accepted.
func (h *hiddenLimits) uncount(a Attempt) {
	h.PerSecond.Accepted.add(a.Sent, aSecond, -1)
	h.PerMinute.Accepted.add(a.Sent, aMinute, -1)
}

// refused learns from a 429 that names no limit. The load includes a.
// If headers name a limit on requests, the minute needs no cap of ours.
func (h *hiddenLimits) refused(now time.Time, a Attempt, load Load, headersCountRequests bool) {
	inARow := h.noteRefusal(a.position.number)
	if h.WindowSpent {
		return
	}
	othersInFlight := load.Calls - 1
	inLastSecond := h.PerSecond.Accepted.before(a.Sent, aSecond)
	if a.position.number <= h.ChangedAt {
		if h.Measured { // The attempt was in flight, so the measure took it for accepted.
			h.InFlight.lowerTo(othersInFlight)
			h.PerSecond.lowerTo(inLastSecond)
		}
		return
	}

	// One worker too many is refused again and again, between calls that are served.
	thirdOfItsCall := a.ByKind[breaker.Status429] >= 2 && !h.InFlight.isSet()
	isNoChance := inARow >= 3 || thirdOfItsCall
	followsMeasure := h.Measured && a.position.number == h.ChangedAt+1 && inARow >= 2
	othersAreNoCause := a.OtherModels.idle() || inARow >= keptRefusals
	wasAlone := othersInFlight == 0 && inLastSecond == 0 && a.OtherModels.idle()
	minuteWasRaised := h.PerMinute.onTrial(a.Sent, aMinute)
	switch {
	case h.putBackRaise(now, a):
		h.Measured = false
	case followsMeasure && othersAreNoCause, wasAlone && isNoChance, minuteWasRaised:
		h.Measured = false
		h.WindowSpent = true
		if !headersCountRequests {
			h.PerMinute.set(now, h.PerMinute.Accepted.before(a.Sent, aMinute), aMinute.trial)
		}
	case isNoChance:
		h.Measured = true
		h.measure(now, a, othersInFlight, inLastSecond)
	default:
		if inARow == 1 {
			h.noteStray()
		}
		return
	}
	h.ChangedAt = h.Sent
}

// noteStray counts a 429 that the caps do not explain. Each third one doubles them, since they are not helping.
func (h *hiddenLimits) noteStray() {
	h.Strays++
	if h.Strays%3 != 0 {
		return
	}
	h.InFlight.double()
	h.PerSecond.double()
	h.PerMinute.double()
	h.AllModels.double()
}

// noteRefusal returns how many attempts in a row are known to have been refused, around the one with that number.
func (h *hiddenLimits) noteRefusal(number int) int {
	forgotten := max(0, len(h.Refused)+1-keptRefusals)
	h.Refused = append(slices.Clone(h.Refused[forgotten:]), number)
	first := number
	for slices.Contains(h.Refused, first-1) {
		first--
	}
	last := number
	for slices.Contains(h.Refused, last+1) {
		last++
	}
	return last - first + 1
}

// putBackRaise undoes a raise whose room a has used, and reports whether there was one.
// If a has used several, the others are put back by the 429s that follow.
func (h *hiddenLimits) putBackRaise(now time.Time, a Attempt) bool {
	if h.PerSecond.onTrial(a.Sent, aSecond) {
		h.PerSecond.putBack(now, aSecond.trial)
		h.PerSecond.NotBefore = a.Sent.Add(time.Second)
		return true
	}
	return h.InFlight.putBackIfOnTrial(now, a.position.inFlight, inFlightTrial) ||
		h.AllModels.putBack(now, a.position.allModels)
}

// measure sets the caps at what the server was accepting when it refused a.
func (h *hiddenLimits) measure(now time.Time, a Attempt, othersInFlight, inLastSecond int) {
	h.InFlight.set(now, othersInFlight, inFlightTrial)
	h.PerSecond.set(now, inLastSecond, aSecond.trial)
	if others := a.OtherModels; !others.idle() {
		h.AllModels.set(now, usage{inFlight: others.InFlight + othersInFlight, lastSecond: others.LastSecond + inLastSecond})
	}
	h.Strays = 0
	h.PerSecond.NotBefore = a.Sent.Add(time.Second) // The next 429 cannot then be for this second.
}

func (h *hiddenLimits) levels(now time.Time, load Load) []Level {
	var levels []Level
	if h.InFlight.isSet() {
		levels = append(levels, newLevel(Concurrency, "", Inferred, float64(h.InFlight.Value), float64(load.Calls), 0))
	}
	if h.PerSecond.isSet() {
		levels = append(levels, h.PerSecond.level(now, aSecond))
	}
	if h.PerMinute.isSet() {
		levels = append(levels, h.PerMinute.level(now, aMinute))
	}
	return append(levels, h.AllModels.levels()...)
}
