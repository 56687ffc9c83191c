package mistraltest

import (
	"net/http"
	"time"
)

// A counterKey names a counter. It leaves out a limit's size and law, so that
// [Server.SetLimits] can change those and keep what was spent.
type counterKey struct {
	model     string // empty if allModels
	allModels bool
	hidden    bool
	resource  Resource
	window    time.Duration
}

// admit counts j's request, or returns the fault that it meets. A job that was admitted must be finished.
func (s *Server) admit(h http.Header, j *job) *Fault {
	s.mu.Lock()
	defer s.mu.Unlock()
	if j.reply.Fault != nil {
		s.counts.Faults++
		return j.reply.Fault
	}
	for _, l := range s.limits {
		if j.drawsOn(l) && s.remainingLocked(j, l) < j.need(l.Resource) {
			return s.refuseLocked(h, j, l)
		}
	}
	s.spendLocked(j, Requests, 1)
	if j.route.runsModel() {
		s.inFlight[j.Model]++
	}
	s.storeLocked(j)
	return nil
}

// refuseLocked counts a 429 for l, writes its headers and returns its body.
func (s *Server) refuseLocked(h http.Header, j *job, l Limit) *Fault {
	s.counts.Limited++
	if s.config.CountRefusals {
		s.spendLocked(j, Requests, 1)
	}
	if s.config.Headers == LegacyHeaders && l.Resource == Requests && l.shown() {
		s.writeLimitsLocked(h, j)
		return &Fault{Status: http.StatusTooManyRequests, Body: `{"message":"Requests rate limit exceeded"}`}
	}
	s.writeLimitLocked(h, j, l)
	return apiError(http.StatusTooManyRequests, "Rate limit exceeded", "rate_limited", "1300")
}

// finishLocked charges a job that has ended, even if its caller left before it was served.
func (s *Server) finishLocked(j *job, served bool) {
	if j.route.runsModel() {
		s.inFlight[j.Model]--
	}
	s.spendLocked(j, j.route.resource, j.cost())
	if j.route.resource == Tokens {
		s.counts.Tokens += j.cost()
	}
	if served {
		s.counts.Served++
	}
}

// remainingLocked is what l has left for j's model. It is negative after an overdraft.
func (s *Server) remainingLocked(j *job, l Limit) int64 {
	if l.Resource != InFlight {
		return l.Max - s.counterLocked(j, l).used(s.now(), l)
	}
	remaining := l.Max
	for model, calls := range s.inFlight {
		if l.AllModels || model == j.Model {
			remaining -= calls
		}
	}
	return remaining
}

func (s *Server) spendLocked(j *job, resource Resource, amount int64) {
	for _, l := range s.limits {
		if j.drawsOn(l) && l.Resource == resource {
			s.counterLocked(j, l).add(s.now(), l, amount)
		}
	}
}

func (s *Server) counterLocked(j *job, l Limit) *counter {
	key := counterKey{allModels: l.AllModels, hidden: l.Hidden, resource: l.Resource, window: l.Window}
	if !l.AllModels {
		key.model = j.Model
	}
	if s.counters[key] == nil {
		s.counters[key] = &counter{}
	}
	return s.counters[key]
}
