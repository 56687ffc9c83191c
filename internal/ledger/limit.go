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
func (p *Predictor) Limits(now time.Time) (limits []Limit) {
	p.advance(now)
	for _, m := range p.Meters {
		l := Limit{Resource: m.Resource, Window: m.Window, Limit: m.Limit, Remaining: max(0, m.Limit-m.Counter.Believed().Used(now)), At: now, Tool: m.Tool}
		if m.Window == 0 {
			l.Reset = m.Counter.Believed().FallsTo(now, 0)
		}
		limits = append(limits, l)
	}
	return limits
}

// Relearn returns a predictor that knows limits and nothing else.
func Relearn(limits []Limit) (p Predictor) {
	for _, l := range limits {
		if l.Window == 0 || l.Window >= time.Second {
			size := clamp(l.Limit, 0, 1<<62)
			reading := Reading{Resource: l.Resource, Window: l.Window, Limit: int64(size), Remaining: int64(clamp(l.Remaining, 0, size)), Reset: l.Reset, Tool: l.Tool}
			p.read(l.At, Attempt{Attempt: breaker.Attempt{Sent: l.At}}, Answer{Readings: []Reading{reading}, Date: l.At}, Load{}, false)
		}
	}
	return p
}

// Sound reports whether a predictor that came from a store is safe to use.
func (p *Predictor) Sound() bool {
	return len(p.Meters) <= maxMeters && !slices.ContainsFunc(p.Meters, func(m *meter) bool { return m == nil || !m.Counter.Sound() })
}
