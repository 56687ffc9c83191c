package ledger

import (
	"slices"
	"time"
)

// PredictorVersion changes whenever a stored [Predictor] would be misread.
// One of another version is dropped, and [Relearn] starts afresh from its limits.
const PredictorVersion = 1

const (
	// maxMeters bounds the limits that a server can make one quota track.
	maxMeters = 16
	// A limit that answers have left out for staleWindows may have risen, so it stops holding
	// calls back. More leaves quota unused; fewer risks a 429. After goneWindows it is forgotten.
	staleWindows = 5
	goneWindows  = 50
)

// A Predictor follows the server's own limits, from what its answers say.
type Predictor struct {
	Meters    []*meter     `json:"meters,omitempty"`
	Counted   mark         `json:"counted"` // all spend ever seen, less refunds
	Past      pastMarks    `json:"past,omitzero"`
	Flights   flights      `json:"flights"`
	Hidden    hiddenLimits `json:"hidden"`
	BusySince time.Time    `json:"busy_since,omitzero"` // when calls began, after the last idle minute
}

func (p *Predictor) advance(now time.Time) {
	p.Hidden.advance(now)
	p.Past.advance(now, p.Counted)
	for _, m := range p.Meters {
		m.advance(now)
	}
}

// knowsLimit reports whether headers name any limit that calls wait for.
func (p *Predictor) knowsLimit() bool { return slices.ContainsFunc(p.Meters, (*meter).holdsBack) }

// knowsRequestLimit reports whether headers name a limit on requests.
func (p *Predictor) knowsRequestLimit() bool {
	return slices.ContainsFunc(p.Meters, func(m *meter) bool { return m.Resource == Requests && m.holdsBack() })
}

// check returns the longest wait that any of the server's limits asks of a.
func (p *Predictor) check(now time.Time, a Attempt, load Load) Decision {
	d := p.Hidden.check(now, a, load, !p.knowsLimit())
	for _, m := range p.Meters {
		if !m.weighs(a) {
			continue
		}
		n := m.need(now, a, load, &p.Flights)
		if wait := m.wait(now, n); wait > d.Wait {
			d = Decision{Wait: wait, Limit: m.name(), Resource: m.Resource}
			needsMost := m.Resource == Tokens && max(n.entry, n.atLeast) > m.Limit/2
			d.ForSize = needsMost && wait > m.Counter.Length()
		}
	}
	return d
}

// admit counts a as sent. The load does not include it yet.
func (p *Predictor) admit(now time.Time, a Attempt, load Load) mark {
	if now.Sub(p.Flights.Last) > minMemory {
		p.BusySince = now
	}
	for _, m := range p.Meters {
		if m.weighs(a) {
			m.admit(now, m.need(now, a, load, &p.Flights))
		}
	}
	p.count(now, kindRequests, 1)
	p.Flights.send(now)
	return p.markFor(load)
}

// dooms reports whether a's prompt is too large for one of the limits, so that the server will refuse it.
func (p *Predictor) dooms(a Attempt) bool {
	return slices.ContainsFunc(p.Meters, func(m *meter) bool { return m.holdsBack() && !m.weighs(a) })
}

// forecast returns the least that a must wait behind the backlog ahead.
func (p *Predictor) forecast(now time.Time, a Attempt, ahead Backlog) (d Decision) {
	for _, m := range p.Meters {
		if !m.weighs(a) {
			continue
		}
		if wait := m.forecast(now, a, ahead, p.Flights.usual()); wait > d.Wait {
			d = waitFor(m.name(), wait)
		}
	}
	return d
}

// count records requests or tokens that the server has counted.
func (p *Predictor) count(now time.Time, k kind, amount float64) {
	p.Counted[k] += amount
	for _, m := range p.Meters {
		if kindOf(m.Resource) == k {
			m.count(now, amount)
		}
	}
}

func (p *Predictor) levels(now time.Time) (levels []Level) {
	for _, m := range p.Meters {
		rule := m.Counter.Believed()
		levels = append(levels, newLevel(m.Resource, WindowName(m.Window), Learnt, m.Limit, rule.Used(now), rule.FallsTo(now, 0)))
	}
	return levels
}
