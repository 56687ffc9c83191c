package quota

import (
	"slices"
	"time"
)

// Observe learns from the answer to t.
func (l *Ledger) Observe(now time.Time, p Policy, t Ticket, a Answer) {
	l.advance(now, p)
	l.Load.Unanswered--
	if a.Outcome != Streaming {
		l.Load.Uncounted -= t.Cost
	}
	switch a.Outcome {
	case Served:
		l.complete(now, t, a.countedTokens(t))
	case Streaming:
	case Failed: // it may have been counted; the next reading will tell
		l.repay(now, kindRequests, 1)
	case Limited, Closed, Unsent:
		l.repay(now, kindRequests, 1)
		l.count(now, kindRequests, -1)
		l.Guess.Served = max(0, l.Guess.Served-1)
	}
	if !p.BudgetOnly {
		l.read(now, t, a)
		l.pauseOrResume(now, p, t, a)
	}
}

// countedTokens is the best figure for a served call before its body is read.
func (a Answer) countedTokens(t Ticket) int64 {
	if a.Cost >= 0 {
		return a.Cost
	}
	return t.Cost
}

// complete records the tokens of a call that the server has finished.
func (l *Ledger) complete(now time.Time, t Ticket, tokens int64) {
	l.count(now, kindTokens, float64(tokens))
	l.Flight += (now.Sub(t.Sent) - l.Flight) / 8
}

// Settle ends t, which was answered by a and cost tokens.
func (l *Ledger) Settle(now time.Time, p Policy, t Ticket, a Answer, tokens int64) {
	l.advance(now, p)
	l.Load = l.Load.plus(Load{Calls: 1, Reserved: t.Cost}, -1)
	l.Month.Tokens += tokens
	if p.TokensPerMinute > 0 {
		l.Minute.spend(t.Sent, float64(tokens-t.Cost))
	}
	l.repay(now, kindTokens, float64(t.Cost-tokens))
	switch {
	case a.Outcome == Streaming:
		l.Load.Uncounted -= t.Cost
		l.complete(now, t, tokens)
	case a.Outcome == Served && !slices.ContainsFunc(a.Readings, func(r Reading) bool { return r.Resource == Tokens }):
		l.count(now, kindTokens, float64(tokens-a.countedTokens(t)))
	}
}

func (l *Ledger) read(now time.Time, t Ticket, a Answer) {
	counted := l.Counted
	if a.Outcome == Served { // the reading includes the call itself
		counted[kindTokens] -= float64(a.countedTokens(t))
	}
	for i, r := range a.Readings {
		k := kindOf(r.Resource)
		s := sample{
			Reading: r,
			sent:    t.Sent,
			since:   max(0, counted[k]-t.counted[k]),
			busy:    t.queued || l.Load.Unanswered > 0,
			refused: a.Outcome == Limited && i == a.Spent,
		}
		if k == kindTokens && a.Outcome == Served {
			s.Cost = a.countedTokens(t)
		}
		if s.refused && a.RetryAfter > 0 {
			s.Reset, s.asked = a.RetryAfter, true
		}
		if r.Window == Month {
			s.Reset = l.Month.End.Sub(now)
		}
		l.Counted[k] += l.readOne(now, t, s, a.Date)
	}
	if a.Outcome == Served || a.Outcome == Streaming {
		l.Meters = slices.DeleteFunc(l.Meters, func(m *meter) bool {
			windows := now.Sub(m.ReadAt) / max(m.Counter.length(), time.Minute)
			m.Stale = windows >= staleWindows
			return windows >= 10*staleWindows
		})
	}
}

// readOne gives s to its meter, and returns the spend that was news.
func (l *Ledger) readOne(now time.Time, t Ticket, s sample, date time.Time) float64 {
	k := kindOf(s.Resource)
	i := slices.IndexFunc(l.Meters, func(m *meter) bool { return m.Resource == s.Resource && m.Window == s.Window })
	var (
		m    *meter
		news float64
	)
	switch {
	case i >= 0:
		m = l.Meters[i]
		if k == kindOther && !s.refused && m.holdsBack() {
			news = float64(max(s.Cost, 1))
			m.Pace.take(now, (news-m.Usual)/m.Limit)
			m.count(now, news)
		}
		news += m.read(now, s, s.refused && s.Reset == 0 && l.Pause.isNews(t) && l.Pause.Strikes == 0)
		if !t.queued {
			m.topUp(now)
		}
	case len(l.Meters) < maxMeters:
		own := l.Counted[k]
		if k == kindOther {
			own = float64(max(s.Cost, 1))
		}
		m = newMeter(now, s, own, l.Guess.Since, date)
		l.Meters = append(l.Meters, m)
		news = m.Counter.best().used(now) - m.Own
	default:
		return 0
	}
	if !m.holdsBack() {
		return 0
	}
	return news
}

func (l *Ledger) pauseOrResume(now time.Time, p Policy, t Ticket, a Answer) {
	news := l.Pause.isNews(t)
	switch {
	case a.Outcome == Closed:
		l.Pause.strike(now, t, closedFor, p)
		l.Pause.Closed = true
	case a.Outcome == Limited || a.RetryAfter > 0:
		l.Pause.strike(now, t, a.RetryAfter, p)
		l.Ramp = ramp{}
		if news && a.Spent < 0 && a.RetryAfter == 0 {
			l.Guess.refuse(now)
		}
	case a.Outcome == Served || a.Outcome == Streaming:
		if news && !t.Sent.Before(l.Pause.Until) {
			l.Pause = pause{Began: l.Pause.Began}
			l.Guess.recover(t.Sent)
		}
	case t.probe:
		l.Pause.ProbeAt = time.Time{} // it told nothing: send another
	}
}
