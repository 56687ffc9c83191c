package sim

import (
	"maps"
	"net/http"
	"strings"
	"sync"
	"time"
)

// spoilHeaders makes resp's limit headers stale, or drops them, if the server has those quirks.
func (s *server) spoilHeaders(resp *http.Response, luck dice) {
	q := s.load.quirks
	if q.staleBy > 0 && resp.StatusCode == http.StatusOK {
		s.history.makeStale(resp.Header, q.staleBy)
	}
	if luck.chance(q.missingShare) {
		maps.DeleteFunc(resp.Header, func(name string, _ []string) bool { return strings.HasPrefix(name, "X-Ratelimit-") })
	}
}

// A headerHistory holds what recent answers said was remaining, oldest first.
type headerHistory struct {
	mu      sync.Mutex
	answers []pastAnswer
}

type pastAnswer struct {
	at        time.Time
	remaining http.Header
}

// makeStale has h say what the last answer of at least that age said, or failing that the first.
func (past *headerHistory) makeStale(h http.Header, age time.Duration) {
	remaining := h.Clone()
	maps.DeleteFunc(remaining, func(name string, _ []string) bool { return !strings.HasPrefix(name, "X-Ratelimit-Remaining-") })

	past.mu.Lock()
	defer past.mu.Unlock()
	past.answers = append(past.answers, pastAnswer{at: time.Now(), remaining: remaining})
	for len(past.answers) > 1 && time.Since(past.answers[1].at) >= age {
		past.answers = past.answers[1:]
	}
	maps.Copy(h, past.answers[0].remaining)
}
