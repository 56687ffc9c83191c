package ledger

import "time"

// A Month counts the tokens of one calendar month, in UTC. It runs on the
// calendar, whereas a [Ledger] needs only a clock that is steady.
type Month struct {
	End    time.Time `json:"end"`
	Tokens int64     `json:"tokens"`
}

// Advance moves to the month that holds today. A spend that a wrong clock has
// dated far ahead is kept, and ends with this month.
func (m *Month) Advance(today time.Time) {
	ended := !today.Before(m.End)
	if ended || m.End.Sub(today) > 2*MonthWindow {
		year, month, _ := today.UTC().Date()
		m.End = time.Date(year, month+1, 1, 0, 0, 0, 0, time.UTC)
	}
	if ended {
		m.Tokens = 0
	}
}

// Add counts tokens that were spent today.
func (m *Month) Add(today time.Time, tokens int64) {
	m.Advance(today)
	m.Tokens += tokens
}

// reservationPatience is how long guesses may hold a call: passing a limit against
// a hang, since a caller may keep one body open until its next call has been served.
const reservationPatience = 30 * time.Second

// Check weighs a against limit, while attempts in flight have reserved some of it.
// Only facts refuse. An estimate that does not fit waits for the others to be settled.
func (m *Month) Check(today time.Time, limit, reserved int64, a Attempt, name string) Decision {
	if limit == 0 || !a.Billed {
		return Decision{}
	}
	m.Advance(today)
	switch left := limit - m.Tokens; {
	case left < max(1, a.Least):
		return Decision{Refusal: MonthSpent, Limit: name, Wait: m.End.Sub(today)}
	case reserved > 0 && left < reserved+max(1, a.Cost):
		return waitFor(name, reservationPatience-a.Held)
	}
	return Decision{}
}

// Level describes the month under limit.
func (m *Month) Level(today time.Time, limit int64) Level {
	m.Advance(today)
	return newLevel(Tokens, "month", Configured, float64(limit), float64(m.Tokens), m.End.Sub(today))
}
