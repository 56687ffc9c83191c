package ledger

import (
	"math"
	"time"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// A meter keeps calls within one limit that the server has named. Its counter predicts the
// server's count. The other fields describe the recent calls that drew on the limit.
type meter struct {
	Resource string        `json:"resource"`
	Window   time.Duration `json:"window"` // as the header names it, or zero
	Limit    float64       `json:"limit"`
	Tool     bool          `json:"tool,omitempty"`
	Stale    bool          `json:"stale,omitempty"` // answers have left the limit out for a long time, so it may have risen
	Counter  tally.Counter `json:"counter"`
	Arrival  arrival       `json:"arrival,omitzero"`

	Usual    float64 `json:"usual"`    // the average cost of a call
	Variance float64 `json:"variance"` // the variance of that cost

	// These decay exponentially, and were last brought up to date at At.
	At       time.Time `json:"at"`
	Own      float64   `json:"own"`                // our recent spend
	Foreign  float64   `json:"foreign"`            // what other programs spent while we had calls waiting or in flight
	Doubtful float64   `json:"doubtful,omitempty"` // our failed requests, which the server may have counted
	Margin   float64   `json:"margin"`             // room that we leave unspent, because a 429 showed that the count was higher than predicted

	Ahead   float64   `json:"ahead"` // how far our own spend is ahead of the limit's steady pace, as of AheadAt
	AheadAt time.Time `json:"ahead_at"`

	Confirmed float64   `json:"confirmed"` // what the last reading left, less what was admitted since
	NextAt    time.Time `json:"next_at"`   // when a queued call may next use room that is predicted but not confirmed

	ReadAt  time.Time `json:"read_at"`  // when the last reading came
	TakenAt time.Time `json:"taken_at"` // when the call that brought it was sent
	LimitAt time.Time `json:"limit_at"` // when the call that set Limit was sent
}

const (
	// minMemory is the shortest time for which spend is remembered. Longer is steadier; shorter follows a change sooner.
	minMemory = time.Minute
	// averagedCalls is about how many calls an average covers. More is steadier; fewer follows a change sooner.
	averagedCalls = 16
	// maxDebtWindows bounds Ahead, in windows' worth of spend, since a weighted window forgets after two as well.
	// Less would pass the limit in the long run; more would hold calls back for a burst that the server has forgotten.
	maxDebtWindows = 2
	// marginMemory is how long Margin takes to decay. Longer wastes quota; shorter meets the same 429 again.
	marginMemory = 10 * time.Minute
	// maxMarginShare bounds Margin as a share of the limit, so that 429s that no margin prevents cannot starve us.
	maxMarginShare = 0.2
)

// newMeter starts from a first reading. We have spent own since began.
func newMeter(now time.Time, s sample, own float64, began time.Time) *meter {
	s.Early = s.countedEarly(own)
	used := clamp(own, s.Used(), s.Used()+s.Since)
	own = min(own, used)
	m := &meter{
		Resource: s.resource,
		Window:   s.Window,
		Limit:    float64(s.Limit),
		Tool:     s.tool,
		Counter:  tally.NewCounter(now, s.Sample, used, began),
		Usual:    s.leastCost(),
		At:       now,
		Own:      own,
		Ahead:    own,
		AheadAt:  now,
		ReadAt:   now,
		TakenAt:  s.Sent,
		LimitAt:  s.Sent,
	}
	m.Arrival.note(now, s)
	if s.busy {
		m.Foreign = used - own
	}
	m.Confirmed = (m.Limit - used) / (1 + m.foreignRatio())
	return m
}

func (m *meter) name() string { return m.Resource + " per " + WindowName(m.Window) }

// holdsBack reports whether calls wait for this limit. Nobody would wait for a
// day's or a month's, so the server is left to enforce those.
func (m *meter) holdsBack() bool {
	if m.Tool || m.Stale || m.Limit <= 0 {
		return false
	}
	return !Reading{Window: m.Window, Reset: m.Counter.Length()}.Long()
}

// windowsUnread is how many whole windows have passed since the last reading. A window counts as a minute at least.
func (m *meter) windowsUnread(now time.Time) int { return int(now.Sub(m.ReadAt) / m.memory()) }

// weighs reports whether a waits for this limit. An attempt that would not fit even
// an empty window does not wait: it is sent at once, and its caller gets the server's 429.
func (m *meter) weighs(a Attempt) bool { return m.holdsBack() && !a.Exceeds(m.Resource, m.Limit) }

// pace is what the limit allows in a second.
func (m *meter) pace() float64 { return m.Limit / m.Counter.Length().Seconds() }

// aheadOfPace is how much of our spend the limit's pace has yet to catch up with.
func (m *meter) aheadOfPace(now time.Time) float64 {
	return max(0, m.Ahead-m.pace()*max(0, now.Sub(m.AheadAt).Seconds()))
}

// memory is the time constant with which spend decays. At a steady rate, Own is what was spent in that time.
func (m *meter) memory() time.Duration { return max(minMemory, m.Counter.Length()) }

func (m *meter) advance(now time.Time) {
	m.Counter.Advance(now)
	elapsed := now.Sub(m.At)
	if elapsed < time.Second { // finer steps would only cost time
		return
	}
	left := fade(elapsed, m.memory())
	m.At = now
	m.Own *= left
	m.Doubtful *= left
	m.Foreign *= left
	m.Margin *= fade(elapsed, marginMemory)
}

// fade is the share that is left, after elapsed, of a value that decays with the time constant memory.
func fade(elapsed, memory time.Duration) float64 {
	return math.Exp(-max(0, elapsed.Seconds()) / memory.Seconds())
}

// count records spend that the server has counted.
func (m *meter) count(now time.Time, amount float64) {
	m.Counter.Spend(now, amount)
	m.Own = max(0, m.Own+amount)
	m.Ahead = clamp(m.aheadOfPace(now)+amount, 0, maxDebtWindows*m.Limit)
	m.AheadAt = now
	if amount > 0 {
		miss := amount - m.Usual
		m.Usual += miss / averagedCalls
		m.Variance += (miss*miss - m.Variance) / averagedCalls
	}
}

// read corrects the meter by a reading, and returns how far the count rose. If misjudged
// is set, the reading came with a 429 for a call that we predicted would fit.
func (m *meter) read(now time.Time, s sample, misjudged bool) float64 {
	if limit := float64(s.Limit); limit != m.Limit {
		if s.Sent.Before(m.LimitAt) {
			return 0 // The reading is from before the limit changed.
		}
		m.Limit = limit
		m.LimitAt = s.Sent
		m.Margin = 0
		misjudged = false
	}
	s.Previous = m.TakenAt
	s.Alone = m.foreignRatio() == 0

	believed := m.Counter.Best
	before := m.Counter.Believed().Used(now)
	if s.Alone { // Otherwise, other programs are the likelier cause.
		s.Early = s.countedEarly(before)
	}
	foreign := m.Counter.Read(now, s.Sample, m.Usual)
	after := m.Counter.Believed().Used(now)
	ours := min(foreign, m.Doubtful)
	m.Doubtful -= ours
	if s.busy {
		m.Foreign += foreign - ours
	}
	if misjudged && !m.Stale && m.Counter.Best == believed { // If the counter has switched rules, that explains the 429.
		m.Margin = min(m.Margin+clamp(s.Used()-before, 0, m.Usual), maxMarginShare*m.Limit)
	}
	m.Stale = false
	m.Arrival.note(now, s)
	m.Confirmed = (m.Limit - max(s.Used(), after)) / (1 + m.foreignRatio())
	m.ReadAt = now
	m.TakenAt = later(m.TakenAt, s.Sent)
	return max(0, after-before)
}
