package ledger

import (
	"math"
	"slices"
	"time"
)

// PredictorVersion changes whenever a stored [Predictor] would be misread.
// One of another version is dropped, and [Relearn] starts afresh from its limits.
const PredictorVersion = 1

const (
	// maxMeters bounds the limits that a server can make one quota track.
	maxMeters = 16
	// A limit that goes unmentioned for this many windows may have changed.
	staleWindows = 5
	// About how long an attempt may take to reach the server, with a new connection.
	travelSeconds = 0.5
)

// A Predictor follows the server's own limits, from what its answers say.
type Predictor struct {
	Meters    []*meter       `json:"meters,omitempty"`
	Counted   [kinds]float64 `json:"counted"`   // all spend ever seen, to tell how old a reading is
	LastSent  time.Time      `json:"last_sent"` // when the last attempt was admitted
	JustSent  float64        `json:"just_sent"` // attempts admitted in the moment before that
	Flight    time.Duration  `json:"flight"`    // how long attempts usually take
	ColdStart coldStart      `json:"cold_start"`
	Inferred  inferredRate   `json:"inferred"`
}

// A mark is what the predictor notes on an attempt: its Counted at the time.
type mark [kinds]float64

func (p *Predictor) advance(now time.Time) {
	for _, m := range p.Meters {
		m.advance(now)
	}
}

func (p *Predictor) knowsLimit() bool { return slices.ContainsFunc(p.Meters, (*meter).holdsBack) }

func (p *Predictor) check(now time.Time, a Attempt, load Load) Decision {
	d := waitFor("inferred rate", p.Inferred.wait(now))
	if !p.knowsLimit() {
		d = d.And(waitFor("cold start", p.ColdStart.wait(now, load.Unanswered)))
	}
	for _, m := range p.Meters {
		if !m.holdsBack() {
			continue
		}
		if !a.Queued && load.Unanswered == 0 {
			m.topUp(now)
		}
		if wait := m.wait(now, m.need(a, load), p.Flight); wait > d.Wait {
			d = waitFor(m.name(), wait)
		}
	}
	return d
}

// admit counts a, which load includes.
func (p *Predictor) admit(now time.Time, a Attempt, load Load) mark {
	// Attempts sent just before may reach the server after this one, and so be missing from its reading.
	justSent := p.JustSent * math.Exp(-max(0, now.Sub(p.LastSent).Seconds())/travelSeconds)
	p.JustSent, p.LastSent = justSent+1, now
	if !p.knowsLimit() {
		p.ColdStart.admit(now, load.Unanswered)
	}
	p.Inferred.admit(now)
	for _, m := range p.Meters {
		if m.holdsBack() {
			m.admit(now, m.need(a, load), a.Held)
		}
	}
	p.count(now, kindRequests, 1)
	counted := p.Counted
	counted[kindRequests] -= min(math.Round(justSent), float64(load.Unanswered-1))
	return counted
}

func (p *Predictor) forecast(now time.Time, a Attempt, ahead Backlog) (d Decision) {
	for _, m := range p.Meters {
		if !m.holdsBack() {
			continue
		}
		amount := float64(ahead.Attempts+1) * m.Usual
		if m.Resource == Tokens {
			amount = float64(ahead.Tokens) + clamp(float64(min(a.Prompt, a.Cost)), 1, m.Limit)
		}
		if wait := m.forecast(now, amount); wait > d.Wait {
			d = waitFor(m.name(), wait)
		}
	}
	return d
}

// count records requests or tokens that the server has counted.
func (p *Predictor) count(now time.Time, k kind, amount float64) {
	p.Counted[k] += max(0, amount)
	for _, m := range p.Meters {
		if kindOf(m.Resource) == k {
			m.count(now, amount)
		}
	}
}

// repay gives back to the pace what an attempt was charged and did not use.
func (p *Predictor) repay(now time.Time, k kind, amount float64) {
	for _, m := range p.Meters {
		if kindOf(m.Resource) == k && m.holdsBack() {
			m.Pace.take(now, -amount/m.Limit)
		}
	}
}

func (p *Predictor) levels(now time.Time) (levels []Level) {
	for _, m := range p.Meters {
		rule := m.Counter.best()
		levels = append(levels, newLevel(m.Resource, WindowName(m.Window), Learnt, m.Limit, rule.used(now), rule.fallsTo(now, 0)))
	}
	if p.Inferred.Rate > 0 {
		rate, wait := p.Inferred.rate(), max(0, p.Inferred.wait(now))
		levels = append(levels, newLevel(Requests, "second", Inferred, rate, wait.Seconds()*rate, wait))
	}
	return levels
}
