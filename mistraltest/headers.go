package mistraltest

import (
	"fmt"
	"math"
	"net/http"
	"strconv"
	"time"
)

func (s *Server) writeLimitsLocked(h http.Header, j *job) {
	for _, l := range s.limits {
		if j.drawsOn(l) {
			s.writeLimitLocked(h, j, l)
		}
	}
}

// writeLimitLocked writes the headers for l, if the server's format has any.
func (s *Server) writeLimitLocked(h http.Header, j *job, l Limit) {
	if !l.shown() {
		return
	}
	remaining := max(0, s.remainingLocked(j, l))
	writePair := func(prefix, suffix string) {
		h.Set(prefix+"limit"+suffix, strconv.FormatInt(l.Max, 10))
		h.Set(prefix+"remaining"+suffix, strconv.FormatInt(remaining, 10))
	}
	writeReset := func(name string) {
		reset := s.counterLocked(j, l).reset(s.now(), l)
		h.Set(name, strconv.Itoa(int(math.Ceil(reset.Seconds()))))
	}

	format := s.config.Headers
	switch {
	case format == MistralHeaders:
		writePair("x-ratelimit-", "-"+string(l.Resource)+"-"+windowName(l.Window))
	case format == GenericHeaders && l.Resource == Requests:
		writePair("x-ratelimit-", "")
		writeReset("x-ratelimit-reset")
	case format == LegacyHeaders && l.Resource == Tokens:
		writePair("x-ratelimitbysize-", "-"+windowName(l.Window))
		if l.Window == time.Minute {
			writePair("ratelimitbysize-", "")
			writeReset("ratelimitbysize-reset")
		}
	}
}

func (s *Server) writeCost(h http.Header, j *job) {
	cost := strconv.FormatInt(j.cost(), 10)
	format := s.config.Headers
	switch {
	case format == MistralHeaders && j.route.runsModel():
		h.Set("x-ratelimit-"+string(j.route.resource)+"-query-cost", cost)
	case format == LegacyHeaders && j.route.resource == Tokens:
		h.Set("ratelimitbysize-query-cost", cost)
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
