package ledger

import (
	"math"
	"time"
)

// A meter keeps calls inside one limit that the server has named.
//
// Its counter says whether the server has room. Its pacer spreads a backlog
// evenly, which is safe under every rule and leaves room for an urgent call,
// while credit saved when idle lets a burst go at once.
type meter struct {
	Resource string        `json:"resource"`
	Window   time.Duration `json:"window"` // as the header names it, or zero
	Limit    float64       `json:"limit"`
	Tool     bool          `json:"tool,omitempty"`
	Counter  counter       `json:"counter"`
	Pace     pacer         `json:"pace"`

	Usual   float64 `json:"usual"`   // what a call costs
	Peak    float64 `json:"peak"`    // the most that a recent call needed to enter
	Margin  float64 `json:"margin"`  // left unspent, since a call that seemed to fit met a 429
	Own     float64 `json:"own"`     // recent spend of ours
	Foreign float64 `json:"foreign"` // recent spend of programs that raced us for it

	Misjudged bool      `json:"misjudged,omitempty"` // a call that seemed to fit has met a 429
	RoundsUp  bool      `json:"rounds_up,omitempty"` // the server has wanted a whole request to be free
	Stale     bool      `json:"stale,omitempty"`     // answers have long left it out, so it may have risen
	Confirmed float64   `json:"confirmed"`           // what the last reading left, less what was admitted since
	NextAt    time.Time `json:"next_at"`             // when a queued call may next go beyond that

	ReadAt  time.Time `json:"read_at"`  // when the last reading came
	TakenAt time.Time `json:"taken_at"` // when the call that brought it was sent
	LimitAt time.Time `json:"limit_at"` // when the call that set Limit was sent
}

// newMeter starts from a first reading. We have spent own since began.
func newMeter(now time.Time, s sample, own float64, began, date time.Time) *meter {
	used := clamp(own, s.used(), s.used()+s.since)
	m := &meter{
		Resource: s.Resource, Window: s.Window, Limit: float64(s.Limit), Tool: s.Tool,
		Counter: newCounter(now, s, used, began, date),
		Usual:   float64(max(s.Cost, 1)), Own: min(own, used),
		ReadAt: now, TakenAt: s.sent, LimitAt: s.sent,
	}
	if s.busy {
		m.Foreign = used - m.Own
	}
	m.Confirmed = (m.Limit - used) / (1 + m.rivals())
	m.setPace(now)
	m.Pace.take(now, min(1, m.share(used)))
	return m
}

func (m *meter) name() string { return m.Resource + " per " + WindowName(m.Window) }

func (m *meter) share(amount float64) float64 { return amount / max(m.Limit, 1) }

func (m *meter) setPace(now time.Time) { m.Pace.setPeriod(now, m.Counter.length().Seconds()/paceGain) }

// holdsBack reports whether calls wait for this limit. Long ones are left to the server to enforce.
func (m *meter) holdsBack() bool {
	return !m.Tool && !m.Stale && m.Limit > 0 && !Reading{Window: m.Window, Reset: m.Counter.length()}.Long()
}

func (m *meter) advance(now time.Time) {
	if ended := float64(m.Counter.advance(now)); ended > 0 {
		m.Margin *= math.Pow(marginDecay, ended*m.Counter.length().Minutes())
		m.Own *= math.Pow(0.5, ended)
		m.Foreign *= math.Pow(0.5, ended)
	}
}

// count records spend that the server has counted.
func (m *meter) count(now time.Time, amount float64) {
	m.Counter.spend(now, amount)
	m.Own = max(0, m.Own+amount)
	if amount > 0 {
		m.Usual += (amount - m.Usual) / 8
	}
}

// read corrects the meter by a reading, and returns how far the count rose.
// A misjudgement is a 429 that begins a pause.
func (m *meter) read(now time.Time, s sample, misjudged bool) float64 {
	if limit := float64(s.Limit); limit != m.Limit {
		if s.sent.Before(m.LimitAt) {
			return 0 // from before the limit changed
		}
		if limit > m.Limit { // what was added is there to be spent
			m.Pace.take(now, (m.Pace.level(now)-1)*(1-m.Limit/limit))
		}
		m.Limit, m.LimitAt, m.Margin, misjudged = limit, s.sent, 0, false
	}
	misjudged = misjudged && !m.Stale
	believed, before := m.Counter.Best, m.Counter.best().used(now)
	s.previous, s.alone = m.TakenAt, m.alone()
	foreign := m.Counter.read(now, s, m.Usual/20)
	if s.Reset > 0 { // it may have shown the window to be longer
		m.setPace(now)
	}
	m.Pace.take(now, m.share(foreign))
	if s.busy {
		m.Foreign += foreign
	}
	if misjudged && (m.Misjudged || m.Counter.Best == believed) { // another rule may explain the first
		m.widenMargin()
	}
	m.Misjudged = m.Misjudged || misjudged
	after := m.Counter.best().used(now)
	m.Stale, m.Confirmed = false, (m.Limit-max(s.used(), after))/(1+m.rivals())
	m.ReadAt, m.TakenAt = now, later(m.TakenAt, s.sent)
	return max(0, after-before)
}

// widenMargin leaves more room, after a 429 for a call that seemed to fit.
func (m *meter) widenMargin() {
	if m.Resource == Requests && !m.RoundsUp && m.alone() && m.Counter.best().gradual() {
		m.RoundsUp = true
		return
	}
	m.Margin = min(m.Margin+m.Usual*(1+m.rivals())/2, m.Limit/5)
}
