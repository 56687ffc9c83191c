package ledger

import (
	"slices"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
)

// A Limit records the size of one of the server's limits, and what was left of it.
// Its JSON is a lasting format, so limits are still known after a stored [Predictor] is dropped.
type Limit struct {
	Resource  string        `json:"resource"`
	Window    time.Duration `json:"window"` // zero if the server names none
	Limit     float64       `json:"limit"`
	Remaining float64       `json:"remaining"`
	At        time.Time     `json:"at"`
	Reset     time.Duration `json:"reset,omitempty"` // the time from At until it is all back, if no window is named
	Tool      bool          `json:"tool,omitempty"`
}

// Limits lists the server's limits as they stand now.
func (p *Predictor) Limits(now time.Time) []Limit {
	p.advance(now)
	var limits []Limit
	for _, m := range p.Meters {
		rule := m.Counter.Believed()
		l := Limit{
			Resource:  m.Resource,
			Window:    m.Window,
			Limit:     m.Limit,
			Remaining: max(0, m.Limit-rule.Used(now)),
			At:        now,
			Tool:      m.Tool,
		}
		if m.Window == 0 {
			l.Reset = rule.FallsTo(now, 0)
		}
		limits = append(limits, l)
	}
	return limits
}

// Relearn returns a predictor that knows limits and nothing else.
func Relearn(limits []Limit) Predictor {
	var p Predictor
	for _, l := range limits {
		if l.Window != 0 && l.Window < time.Second {
			continue // No header names such a window, so the stored value is damaged.
		}
		attempt := Attempt{Attempt: breaker.Attempt{Sent: l.At}}
		answer := Answer{Readings: []Reading{l.reading()}, Date: l.At}
		p.read(l.At, attempt, answer, Load{}, false)
	}
	return p
}

// reading is l as a response would have shown it.
func (l Limit) reading() Reading {
	size := clamp(l.Limit, 0, 1<<62) // It must fit an int64.
	return Reading{
		Resource:  l.Resource,
		Window:    l.Window,
		Limit:     int64(size),
		Remaining: int64(clamp(l.Remaining, 0, size)),
		Reset:     l.Reset,
		Tool:      l.Tool,
	}
}

// Sound reports whether a predictor that came from a store is safe to use.
func (p *Predictor) Sound() bool {
	damaged := func(m *meter) bool { return m == nil || !m.Counter.Sound() }
	return len(p.Meters) <= maxMeters && !slices.ContainsFunc(p.Meters, damaged)
}
