package mistraltest

import (
	"fmt"
	"math"
	"net/http"
	"strconv"
	"time"
)

// The methods in this file must hold the server's lock.

// refuse writes the headers of a 429 for l, and returns its body.
func (s *Server) refuse(h http.Header, j *job, l Limit) *Fault {
	if s.config.Headers == LegacyHeaders && l.Resource == Requests {
		s.writeLimits(h, j)
		return &Fault{Status: http.StatusTooManyRequests, Body: `{"message":"Requests rate limit exceeded"}`}
	}
	s.writeLimit(h, j, l)
	return apiError(http.StatusTooManyRequests, "Rate limit exceeded", "rate_limited", "1300")
}

func (s *Server) writeLimits(h http.Header, j *job) {
	for l := range s.limitsOn(j) {
		s.writeLimit(h, j, l)
	}
}

func (s *Server) writeLimit(h http.Header, j *job, l Limit) {
	c, now := s.counter(j, l), s.now()
	pair := func(format string) {
		h.Set(fmt.Sprintf(format, "limit"), strconv.FormatInt(l.Max, 10))
		h.Set(fmt.Sprintf(format, "remaining"), strconv.FormatInt(max(0, l.Max-c.used(now, l)), 10))
	}
	reset := strconv.Itoa(int(math.Ceil(c.reset(now, l).Seconds())))
	switch format := s.config.Headers; {
	case format == MistralHeaders:
		pair("x-ratelimit-%s-" + string(l.Resource) + "-" + windowName(l.Window))
	case format == GenericHeaders && l.Resource == Requests:
		pair("x-ratelimit-%s")
		h.Set("X-Ratelimit-Reset", reset)
	case format == LegacyHeaders && l.Resource == Tokens:
		pair("x-ratelimitbysize-%s-" + windowName(l.Window))
		if l.Window == time.Minute {
			pair("ratelimitbysize-%s")
			h.Set("Ratelimitbysize-Reset", reset)
		}
	}
}

func (s *Server) writeCost(h http.Header, j *job) {
	switch resource, cost := j.route.resource, strconv.FormatInt(j.cost(), 10); {
	case s.config.Headers == MistralHeaders && resource != "":
		h.Set("x-ratelimit-"+string(resource)+"-query-cost", cost)
	case s.config.Headers == LegacyHeaders && resource == Tokens:
		h.Set("Ratelimitbysize-Query-Cost", cost)
	}
}

func windowName(window time.Duration) string {
	switch {
	case window == 30*24*time.Hour:
		return "month"
	case window == 24*time.Hour:
		return "day"
	case window == time.Minute:
		return "minute"
	case window%time.Minute == 0:
		return fmt.Sprintf("%d-minute", window/time.Minute)
	}
	return fmt.Sprintf("%d-second", window/time.Second)
}
