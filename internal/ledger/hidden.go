package ledger

import (
	"slices"
	"time"
)

// hiddenLimits keep calls within the limits that no header shows. They are learnt from 429s that name no limit.
//
// One such 429 may be chance, so the next attempt goes at once. When three in a row are refused,
// we cap the calls in flight at the number then in flight, and the calls a second at the number
// accepted in the last second. If other models were sent calls in that second, we cap their sum too.
// If the attempt after that is refused as well, a longer window must be spent. The quota then
// pauses, and we cap the calls a minute at the number accepted in the last minute.
//
// Each cap then feels for the true limit, as [adaptiveCap] describes. So does the cold start,
// which is a cap on the calls that await an answer while no header has named a limit.
// If 429s go on coming one at a time, the caps are not helping, and are doubled.
type hiddenLimits struct {
	ColdStart adaptiveCap `json:"cold_start,omitzero"`
	InFlight  adaptiveCap `json:"in_flight,omitzero"`
	PerSecond rateCap     `json:"per_second"`
	AllModels adaptiveCap `json:"all_models,omitzero"` // calls a second, to this model and the others together
	PerMinute rateCap     `json:"per_minute"`

	// Attempts are numbered from 1 as they are sent.
	Sent        int   `json:"sent"`
	Refused     []int `json:"refused,omitempty"`      // the last few that got such a 429
	Strays      int   `json:"strays,omitempty"`       // those that came alone and changed nothing, since the last that did
	ChangedAt   int   `json:"changed_at,omitempty"`   // the last that was sent before a 429 changed the caps
	Measured    bool  `json:"measured,omitempty"`     // that change was a measure, and not a raise put back
	WindowSpent bool  `json:"window_spent,omitempty"` // a longer window is spent, and nothing has been accepted since
}

// A position is where an attempt stood among the others when it was sent.
type position struct {
	number    int
	inFlight  int // other calls in flight
	allModels int // calls that its account had sent in the last second
}

const (
	// coldStartCalls is how many calls go at once. More causes 429s under a small limit; fewer delays a small burst.
	coldStartCalls = 4
	// coldStartTrial is the time between raises of the cold start, which thus goes from 4 calls to 60 in under 3 s.
	coldStartTrial = 90 * time.Millisecond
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
	h.InFlight.expire(now)
	h.AllModels.expire(now)
	h.PerSecond.advance(now, aSecond)
	h.PerMinute.advance(now, aMinute)
}

// check says how long a must wait. The quota is cold if no header has named a limit.
func (h *hiddenLimits) check(now time.Time, a Attempt, load Load, cold bool) Decision {
	// Room comes as the last second's calls grow old, and nothing wakes the queue for that.
	forAllModels := min(h.AllModels.waitForSlot(now, h.sentToAllModels(now, a)), aSecond.slot())

	d := waitOn(Concurrency, "inferred concurrency", h.InFlight.waitForSlot(now, load.Calls))
	d = d.And(waitOn(Requests, "inferred requests per second", h.PerSecond.wait(now, aSecond)))
	d = d.And(waitOn(Requests, "inferred requests per second for all models", forAllModels))
	d = d.And(waitOn(Requests, "inferred requests per minute", h.PerMinute.wait(now, aMinute)))
	if cold {
		d = d.And(waitFor("cold start", h.ColdStart.waitForSlot(now, load.Unanswered)))
	}
	return d
}

func waitOn(resource, limit string, wait time.Duration) Decision {
	if wait <= 0 {
		return Decision{}
	}
	return Decision{Wait: wait, Limit: limit, Resource: resource}
}

func (h *hiddenLimits) sentToAllModels(now time.Time, a Attempt) int {
	return a.OtherModels + h.PerSecond.Accepted.atLeast(now, aSecond)
}

// admit counts a as sent. The load does not include it yet.
func (h *hiddenLimits) admit(now time.Time, a Attempt, load Load, cold bool) position {
	h.Sent++
	pos := position{number: h.Sent, inFlight: load.Calls, allModels: h.sentToAllModels(now, a)}
	if cold {
		if !h.ColdStart.isSet() && load.Unanswered+1 >= coldStartCalls {
			h.ColdStart.set(now, coldStartCalls, coldStartTrial)
		}
		h.ColdStart.takeSlot(now, load.Unanswered, coldStartTrial)
	}
	h.InFlight.takeSlot(now, pos.inFlight, inFlightTrial)
	h.AllModels.takeSlot(now, pos.allModels, aSecond.trial)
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

	followsMeasure := h.Measured && a.position.number == h.ChangedAt+1 && inARow > 3
	wasAlone := othersInFlight == 0 && inLastSecond == 0 && a.OtherModels == 0
	minuteWasRaised := h.PerMinute.onTrial(a.Sent, aMinute)
	switch {
	case h.putBackRaises(now, a):
		h.Measured = false
	case followsMeasure, wasAlone && inARow >= 3, minuteWasRaised:
		h.Measured = false
		h.WindowSpent = true
		if !headersCountRequests {
			h.PerMinute.set(now, h.PerMinute.Accepted.before(a.Sent, aMinute), aMinute.trial)
		}
	case inARow >= 3:
		h.Measured = true
		h.measure(now, a, othersInFlight, inLastSecond)
	default:
		if inARow == 1 {
			h.noteStray()
		}
		return
	}
	h.ChangedAt = h.Sent
	h.Strays = 0
}

// noteStray counts a 429 that the caps do not explain. Each third one doubles them, since they are not helping.
func (h *hiddenLimits) noteStray() {
	h.Strays++
	if h.Strays%3 != 0 {
		return
	}
	h.InFlight.double()
	h.PerSecond.double()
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

// putBackRaises undoes the raises whose room a has used, and reports whether there were any.
func (h *hiddenLimits) putBackRaises(now time.Time, a Attempt) bool {
	inFlight := h.InFlight.onTrial(a.position.inFlight)
	allModels := h.AllModels.onTrial(a.position.allModels)
	perSecond := h.PerSecond.onTrial(a.Sent, aSecond)
	if inFlight {
		h.InFlight.putBack(now, inFlightTrial)
	}
	if allModels {
		h.AllModels.putBack(now, aSecond.trial)
	}
	if perSecond {
		h.PerSecond.putBack(now, aSecond.trial)
	}
	return inFlight || allModels || perSecond
}

// measure sets the caps at what the server was accepting when it refused a.
func (h *hiddenLimits) measure(now time.Time, a Attempt, othersInFlight, inLastSecond int) {
	h.InFlight.set(now, othersInFlight, inFlightTrial)
	h.PerSecond.set(now, inLastSecond, aSecond.trial)
	if a.OtherModels > 0 {
		h.AllModels.set(now, a.OtherModels+inLastSecond, aSecond.trial)
	}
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
	if h.AllModels.isSet() {
		levels = append(levels, newLevel("requests to all models", "second", Inferred, float64(h.AllModels.Value), 0, 0))
	}
	if h.PerMinute.isSet() {
		levels = append(levels, h.PerMinute.level(now, aMinute))
	}
	return levels
}
