package ledger

import (
	"slices"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/tally"
)

// This file is how the predictor learns from answers.

// observe takes the head of the answer to a. The breaker is as it was before that answer.
func (p *Predictor) observe(now time.Time, a Attempt, answer Answer, load Load, b *breaker.Breaker) {
	switch answer.Outcome {
	case Served:
		p.complete(now, a, answer.Cost)
	case Streaming:
	case Unrelated: // it may have been counted; the next reading will tell
	case Busy, Failed: // likewise, but a window that resets would lose what is held back until then
		if now.Sub(a.Sent) < time.Second { // After a slow failure, readings have corrected the count already.
			p.count(now, kindRequests, -1)
		}
	case Limited, Closed, Unsent:
		p.count(now, kindRequests, -1)
		p.Inferred.Served = max(0, p.Inferred.Served-1)
	}
	p.read(now, a, answer, load, b.SentAfterPause(a.Attempt) && b.Strikes == 0)

	switch {
	case answer.Outcome.Accepted():
		if b.EndedBy(a.Attempt) {
			p.Inferred.recover(a.Sent)
		}
	case answer.Outcome == Limited || answer.RetryAfter > 0:
		p.ColdStart = coldStart{}
		if b.SentAfterPause(a.Attempt) && answer.namesNothing() && (b.Strikes == 0 || !p.knowsRequestLimit()) {
			p.Inferred.limited(now)
		}
	}
}

// complete records the tokens of an attempt that the server has finished.
func (p *Predictor) complete(now time.Time, a Attempt, tokens int64) {
	p.count(now, kindTokens, float64(tokens))
	p.Flights.land(now.Sub(a.Sent), tokens)
}

func (p *Predictor) settle(now time.Time, a Attempt, answer Answer, tokens int64) {
	switch {
	case answer.Outcome == Streaming:
		p.complete(now, a, tokens)
	case answer.Outcome == Served && !slices.ContainsFunc(answer.Readings, func(r Reading) bool { return r.Resource == Tokens }):
		p.count(now, kindTokens, float64(tokens-answer.Cost))
	}
}

// read gives each reading to its meter. If expected, a went when all seemed well.
func (p *Predictor) read(now time.Time, a Attempt, answer Answer, load Load, expected bool) {
	counted := p.Counted
	if answer.Outcome == Served { // the reading includes the attempt itself
		counted[kindTokens] -= float64(answer.Cost)
	}
	for i, r := range answer.Readings {
		k := kindOf(r.Resource)
		s := sample{resource: r.Resource, cost: r.Cost, tool: r.Tool, busy: a.Queued || load.Unanswered > 0}
		s.Sample = tally.Sample{
			Limit: r.Limit, Remaining: r.Remaining, Window: r.Window, Reset: r.Reset, FullIn: r.FullIn,
			Resets:  k == kindRequests, // as they do today
			Sent:    a.Sent,
			Date:    answer.Date,
			Since:   max(0, counted[k]-a.mark[k]),
			Limited: answer.Outcome == Limited && i == answer.Spent,
		}
		if k == kindTokens && answer.Outcome == Served {
			s.cost = answer.Cost
		}
		if s.Limited && answer.RetryAfter > 0 {
			s.Reset, s.Asked = answer.RetryAfter, true
		}
		if r.Window == MonthWindow {
			var month Month
			month.Advance(now)
			s.Reset = month.End.Sub(now)
		}
		p.Counted[k] += p.readOne(now, s, expected)
	}
	if answer.Outcome.Accepted() {
		p.Meters = slices.DeleteFunc(p.Meters, func(m *meter) bool {
			windows := now.Sub(m.ReadAt) / m.memory()
			m.Stale = windows >= staleWindows
			return windows >= goneWindows
		})
	}
}

// readOne gives s to its meter, and returns the spend that was news.
func (p *Predictor) readOne(now time.Time, s sample, expected bool) float64 {
	k := kindOf(s.resource)
	i := slices.IndexFunc(p.Meters, func(m *meter) bool { return m.Resource == s.resource && m.Window == s.Window })
	var (
		m    *meter
		news float64
	)
	switch {
	case i >= 0:
		m = p.Meters[i]
		if k == kindOther && !s.Limited && m.holdsBack() {
			news = float64(max(s.cost, 1))
			m.count(now, news)
		}
		news += m.read(now, s, s.Limited && s.Reset == 0 && expected)
	case len(p.Meters) < maxMeters:
		own := p.Counted[k]
		if k == kindOther {
			own = float64(max(s.cost, 1))
		}
		m = newMeter(now, s, own, p.Inferred.Since)
		p.Meters = append(p.Meters, m)
		news = m.Counter.Believed().Used(now) - m.Own
	default:
		return 0
	}
	if !m.holdsBack() {
		return 0
	}
	return news
}
