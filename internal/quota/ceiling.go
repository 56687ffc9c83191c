package quota

import "time"

// Limits are the user's ceilings on one quota. Zero means none.
type Limits struct {
	RequestsPerSecond float64
	TokensPerMinute   int64
	TokensPerMonth    int64
	MaxConcurrent     int
}

// monthSpend counts the tokens of one calendar month, in UTC.
type monthSpend struct {
	End    time.Time `json:"end"`
	Tokens int64     `json:"tokens"`
}

func (m *monthSpend) advance(now time.Time) {
	if !now.Before(m.End) {
		year, month, _ := now.UTC().Date()
		*m = monthSpend{End: time.Date(year, month+1, 1, 0, 0, 0, 0, time.UTC)}
	}
}

func (m *monthSpend) add(now time.Time, tokens int64) {
	m.advance(now)
	m.Tokens += tokens
}
