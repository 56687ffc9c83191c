package ledger

import "time"

// A Month counts the tokens of one calendar month, in UTC. It needs the
// real date, whereas a [Ledger] needs only a steady clock.
type Month struct {
	End    time.Time `json:"end"`
	Tokens int64     `json:"tokens"`
}

// Advance moves to the month that holds today. If a wrong clock has put End far
// in the future, the tokens are kept and counted in this month.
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

// maxReservationWait is how long other calls' reservations may hold a call back. It must be bounded, because
// a caller may keep one body open until its next call is served. Shorter makes it likelier that the limit is passed.
const maxReservationWait = 30 * time.Second

// Check decides whether a fits under limit, of which attempts in flight have reserved some.
// It refuses only what surely cannot fit. If only the estimates do not fit, a waits for the others to be settled.
func (m *Month) Check(today time.Time, limit, reserved int64, a Attempt, name string) Decision {
	if limit == 0 || !a.Billed {
		return Decision{}
	}
	m.Advance(today)
	switch left := limit - m.Tokens; {
	case left < max(1, a.Least):
		return Decision{Refusal: MonthSpent, Limit: name, Wait: m.End.Sub(today)}
	case reserved > 0 && left < reserved+max(1, a.Cost):
		return waitFor(name, maxReservationWait-a.AtHead)
	}
	return Decision{}
}

// Level describes the month under limit.
func (m *Month) Level(today time.Time, limit int64) Level {
	m.Advance(today)
	return newLevel(Tokens, "month", Configured, float64(limit), float64(m.Tokens), m.End.Sub(today))
}
