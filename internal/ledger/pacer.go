package ledger

import (
	"encoding/json"
	"math"
	"time"

	"golang.org/x/time/rate"

	"github.com/mistralrate/mistralrate/internal/tally"
)

// pacerUnits is the capacity of a pacer's rate.Limiter, which counts in whole numbers.
const pacerUnits = 1 << 30

// A pacer is a token bucket measured in fractions of its capacity, from 1
// (full) down to -1 (in debt). The zero value is full and needs a period.
//
// It asks rate.Limiter for arithmetic only. Nobody waits on the limiter or
// cancels a reservation, so a negative amount is a safe refund.
type pacer struct {
	limiter *rate.Limiter
	at      time.Time // of the last change
}

// setPeriod sets how many seconds an empty pacer takes to fill.
func (p *pacer) setPeriod(now time.Time, seconds float64) {
	limit := rate.Limit(pacerUnits / max(seconds, 1e-9))
	if p.limiter == nil {
		p.limiter = rate.NewLimiter(limit, pacerUnits)
		p.at = now
		return
	}
	if p.limiter.Limit() != limit {
		p.at = later(p.at, now)
		p.limiter.SetLimitAt(p.at, limit)
	}
}

func (p *pacer) level(now time.Time) float64 { return p.limiter.TokensAt(now) / pacerUnits }

// wait is how long until the pacer has supplied amount, counting what it holds now.
func (p *pacer) wait(now time.Time, amount float64) time.Duration {
	return tally.Seconds((amount*pacerUnits - p.limiter.TokensAt(now)) / float64(p.limiter.Limit()))
}

// take removes amount, or gives it back if it is negative.
func (p *pacer) take(now time.Time, amount float64) {
	if amount == 0 {
		return
	}
	p.at = later(p.at, now)
	if amount > 0 {
		amount = min(amount, p.level(p.at)+1)
	}
	p.limiter.ReserveN(p.at, int(math.Ceil(clamp(amount, -1, 1)*pacerUnits)))
}

type storedPacer struct {
	Period float64   `json:"period"`
	Level  float64   `json:"level"`
	At     time.Time `json:"at"`
}

// IsZero keeps an unused pacer out of the stored form.
func (p pacer) IsZero() bool { return p.limiter == nil }

func (p pacer) MarshalJSON() ([]byte, error) {
	return json.Marshal(storedPacer{
		Period: pacerUnits / float64(p.limiter.Limit()),
		Level:  p.level(p.at),
		At:     p.at,
	})
}

func (p *pacer) UnmarshalJSON(data []byte) error {
	var s storedPacer
	if err := json.Unmarshal(data, &s); err != nil {
		return err
	}
	*p = pacer{}
	p.setPeriod(s.At, s.Period)
	p.take(s.At, 1)
	p.take(s.At, -s.Level)
	return nil
}

func clamp(x, low, high float64) float64 { return max(low, min(x, high)) }

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
