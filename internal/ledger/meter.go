package ledger

import (
	"math"
	"time"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// A meter keeps calls inside one limit that the server has named. Its counter
// predicts the server's count, and the rest is what it has lately seen of the
// calls that draw on the limit.
type meter struct {
	Resource string        `json:"resource"`
	Window   time.Duration `json:"window"` // as the header names it, or zero
	Limit    float64       `json:"limit"`
	Tool     bool          `json:"tool,omitempty"`
	Stale    bool          `json:"stale,omitempty"` // answers have long left it out, so it may have risen
	Counter  tally.Counter `json:"counter"`

	Usual    float64 `json:"usual"`    // what a call costs
	Variance float64 `json:"variance"` // of that

	// These fade with time, and stand as of At.
	At      time.Time        `json:"at"`
	Own     float64          `json:"own"`     // our spend
	Foreign float64          `json:"foreign"` // that of programs that raced us for it
	Margin  float64          `json:"margin"`  // left unspent, since the count was higher than we thought
	Claims  [Lanes - 1]claim `json:"claims"`  // of the lanes that have another below them

	Hurries hurries `json:"hurries,omitzero"`

	Ahead   float64   `json:"ahead"` // of the limit's pace, in our own spend
	AheadAt time.Time `json:"ahead_at"`

	Confirmed float64   `json:"confirmed"` // what the last reading left, less what was admitted since
	NextAt    time.Time `json:"next_at"`   // when a queued call may next go beyond that

	Surplus float64   `json:"surplus"`  // how far the readings of the last moment exceeded the count
	ReadAt  time.Time `json:"read_at"`  // when the last reading came
	TakenAt time.Time `json:"taken_at"` // when the call that brought it was sent
	LimitAt time.Time `json:"limit_at"` // when the call that set Limit was sent
}

const (
	// How long spend is remembered at least, and how many calls: steadiness against following a change.
	recent, samples = time.Minute, 16
	// Spend ahead of the pace is forgotten beyond this many windows' worth, as it is by a fading count.
	// Less would pass the limit in the long run; more would atone for a first burst long after the server.
	longestDebt = 2
	// How long a margin lasts: the quota that it wastes against meeting the same 429 again.
	marginMemory = 10 * time.Minute
	// A margin stops at this share of the limit, lest 429s that it cannot prevent starve us.
	widestMargin = 0.2
	// Below this ratio, others' spend is taken for our own error. Above the other, giving way would starve us.
	leastRivals, mostRivals = 0.1, 7
)

// A sample is a reading, with what the meter needs to know of its call.
type sample struct {
	tally.Sample
	resource string
	cost     int64 // zero if unknown
	tool     bool
	busy     bool // we had other calls in flight or waiting
}

// newMeter starts from a first reading. We have spent own since began.
func newMeter(now time.Time, s sample, own float64, began time.Time) *meter {
	used := clamp(own, s.Used(), s.Used()+s.Since)
	m := &meter{
		Resource: s.resource, Window: s.Window, Limit: float64(s.Limit), Tool: s.tool,
		Counter: tally.NewCounter(now, s.Sample, used, began),
		Usual:   float64(max(s.cost, 1)), Own: min(own, used),
		Ahead: min(own, used), AheadAt: now, At: now, ReadAt: now, TakenAt: s.Sent, LimitAt: s.Sent,
	}
	if s.busy {
		m.Foreign = used - m.Own
	}
	m.Confirmed = (m.Limit - used) / (1 + m.rivals())
	return m
}

func (m *meter) name() string { return m.Resource + " per " + WindowName(m.Window) }

// holdsBack reports whether calls wait for this limit. Long ones are left to the server to enforce.
func (m *meter) holdsBack() bool {
	return !m.Tool && !m.Stale && m.Limit > 0 && !Reading{Window: m.Window, Reset: m.Counter.Length()}.Long()
}

// weighs reports whether a waits for this limit. One that would not fit an empty window goes at once, for its 429.
func (m *meter) weighs(a Attempt) bool { return m.holdsBack() && !a.exceeds(m.Resource, m.Limit) }

// pace is what the limit allows in a second.
func (m *meter) pace() float64 { return m.Limit / m.Counter.Length().Seconds() }

// aheadOfPace is how much of our spend the limit's pace has yet to catch up with.
func (m *meter) aheadOfPace(now time.Time) float64 {
	return max(0, m.Ahead-m.pace()*max(0, now.Sub(m.AheadAt).Seconds()))
}

// memory is the time over which spend fades, so a steady rate leaves that much of it.
func (m *meter) memory() time.Duration { return max(recent, m.Counter.Length()) }

func (m *meter) advance(now time.Time) {
	m.Counter.Advance(now)
	elapsed := now.Sub(m.At)
	if elapsed < time.Second { // finer steps would only cost time
		return
	}
	left := fade(elapsed, m.memory())
	m.At, m.Own, m.Foreign = now, m.Own*left, m.Foreign*left
	m.Margin *= fade(elapsed, marginMemory)
	for i, c := range m.Claims {
		m.Claims[i] = claim{c.Spend * left, c.Entry * left, c.Until}
	}
}

// fade is what is left after elapsed of something that is remembered for memory.
func fade(elapsed, memory time.Duration) float64 {
	return math.Exp(-max(0, elapsed.Seconds()) / memory.Seconds())
}

// count records spend that the server has counted.
func (m *meter) count(now time.Time, amount float64) {
	m.Counter.Spend(now, amount)
	m.Own = max(0, m.Own+amount)
	m.Ahead, m.AheadAt = clamp(m.aheadOfPace(now)+amount, 0, longestDebt*m.Limit), now
	if miss := amount - m.Usual; amount > 0 {
		m.Usual += miss / samples
		m.Variance += (miss*miss - m.Variance) / samples
	}
}

// read corrects the meter by a reading, and returns how far the count rose.
// A misjudgement is a 429 that begins a pause.
func (m *meter) read(now time.Time, s sample, misjudged bool) float64 {
	if limit := float64(s.Limit); limit != m.Limit {
		if s.Sent.Before(m.LimitAt) {
			return 0 // from before the limit changed
		}
		m.Limit, m.LimitAt, m.Margin, misjudged = limit, s.Sent, 0, false
	}
	m.reclaim(now, s)
	believed, before := m.Counter.Best, m.Counter.Believed().Used(now)
	s.Previous, s.Alone = m.TakenAt, m.rivals() == 0
	if foreign := m.Counter.Read(now, s.Sample, m.Usual); s.busy {
		m.Foreign, m.Surplus = m.Foreign+foreign, m.Surplus+foreign
	}
	after := m.Counter.Believed().Used(now)
	if misjudged && !m.Stale && m.Counter.Best == believed { // or else another rule explains it
		m.Margin = min(m.Margin+clamp(s.Used()-before, 0, m.Usual), widestMargin*m.Limit)
	}
	m.Stale, m.Confirmed = false, (m.Limit-max(s.Used(), after))/(1+m.rivals())
	m.ReadAt, m.TakenAt = now, later(m.TakenAt, s.Sent)
	return max(0, after-before)
}

// reclaim mends the count if s was overtaken on its way. The reading that came
// first included this call, which was then taken for another program's.
func (m *meter) reclaim(now time.Time, s sample) {
	if now.Sub(m.ReadAt) > tally.Blind {
		m.Surplus = 0
	}
	twice := min(float64(s.cost), m.Surplus)
	if twice > 0 && s.resource != Requests && s.Remaining > 0 && s.Used() < m.Counter.Believed().Used(now)-twice+1 {
		m.Counter.Spend(now, -twice)
		m.Foreign, m.Surplus = max(0, m.Foreign-twice), m.Surplus-twice
	}
}

// rivals is how much other programs spend for each unit that we do.
func (m *meter) rivals() float64 {
	if ratio := m.Foreign / max(m.Own, 1); ratio > leastRivals {
		return min(ratio, mostRivals)
	}
	return 0
}
