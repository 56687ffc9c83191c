package ledger

import (
	"slices"
	"time"

	"github.com/mistralrate/mistralrate/internal/breaker"
)

// This file is how the predictor learns from answers.

// observe takes the head of the answer to a. The breaker is as it was before that answer.
func (p *Predictor) observe(now time.Time, a Attempt, answer Answer, load Load, b *breaker.Breaker) {
	if answer.Outcome == Served {
		p.complete(now, a, answer.Cost)
	}
	if refundsRequest(answer.Outcome, now.Sub(a.Sent)) {
		p.count(now, kindRequests, -1)
	}
	if answer.Outcome == Failed {
		p.doubtRequest()
	}
	seemedWell := b.SentAfterPause(a.Attempt) && b.Strikes == 0
	p.read(now, a, answer, load, seemedWell)
}

// refundsRequest reports whether to take back the request of an attempt that ended so, after took.
//
// A failure may or may not have been counted, and the next reading will tell. Until then we assume
// not, since a window that resets would lose what is held back. After a slow failure, readings have told already.
func refundsRequest(outcome Outcome, took time.Duration) bool {
	switch outcome {
	case Limited, Closed, Unsent:
		return true
	case Busy, Failed:
		return took < time.Second
	default:
		return false
	}
}

// doubtRequest notes a failed attempt that the server may have counted, so that a reading which includes it is not taken for another program's.
func (p *Predictor) doubtRequest() {
	for _, m := range p.Meters {
		if m.Resource == Requests {
			m.Doubtful++
		}
	}
}

// complete records the tokens of an attempt that the server has finished.
func (p *Predictor) complete(now time.Time, a Attempt, tokens int64) {
	p.count(now, kindTokens, float64(tokens))
	p.Flights.land(now.Sub(a.Sent), tokens)
}

// settle records the real cost of a, unless a reading has included it already.
func (p *Predictor) settle(now time.Time, a Attempt, answer Answer, tokens int64) {
	switch {
	case answer.Outcome == Streaming:
		p.complete(now, a, tokens)
	case answer.Outcome == Served && !slices.ContainsFunc(answer.Readings, Reading.includesOwnTokens):
		p.count(now, kindTokens, float64(tokens-answer.Cost))
	}
}

// read gives each reading to its meter. If expected, a went when all seemed well.
func (p *Predictor) read(now time.Time, a Attempt, answer Answer, load Load, expected bool) {
	counted := p.Counted // What one reading adds is no reason to doubt the next.
	for i, r := range answer.Readings {
		k := kindOf(r.Resource)
		s := newSample(now, a, answer, i, counted[k]-a.mark[k])
		s.busy = a.Queued || load.Unanswered > 0
		if k == kindTokens {
			s.inFlight = float64(max(0, load.Uncounted))
		}
		p.Counted[k] += p.readOne(now, s, expected)
	}
	if answer.Outcome.Accepted() {
		p.retireMeters(now)
	}
}

// readOne gives s to its meter, and returns the spend that was news.
func (p *Predictor) readOne(now time.Time, s sample, expected bool) float64 {
	i := slices.IndexFunc(p.Meters, func(m *meter) bool { return m.Resource == s.resource && m.Window == s.Window })
	if i < 0 {
		return p.addMeter(now, s)
	}
	m := p.Meters[i]
	var news float64
	if kindOf(s.resource) == kindOther && !s.Limited && m.holdsBack() { // Only the answer tells what such a call spent.
		news = s.leastCost()
		m.count(now, news)
	}
	misjudged := expected && s.Limited && s.Reset == 0
	news += m.read(now, s, misjudged)
	if !m.holdsBack() {
		return 0
	}
	return news
}

// addMeter starts to follow the limit of s, and returns the spend that was news.
func (p *Predictor) addMeter(now time.Time, s sample) float64 {
	if len(p.Meters) >= maxMeters {
		return 0
	}
	own := s.leastCost()
	if k := kindOf(s.resource); k != kindOther {
		own = p.Counted[k]
	}
	m := newMeter(now, s, own, p.BusySince)
	p.Meters = append(p.Meters, m)
	if !m.holdsBack() {
		return 0
	}
	return m.Counter.Believed().Used(now) - m.Own
}

// retireMeters lets go of the limits that answers have left out for a long time.
func (p *Predictor) retireMeters(now time.Time) {
	for _, m := range p.Meters {
		m.Stale = m.windowsUnread(now) >= staleWindows
	}
	p.Meters = slices.DeleteFunc(p.Meters, func(m *meter) bool { return m.windowsUnread(now) >= goneWindows })
}
