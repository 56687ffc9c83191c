package main

import (
	"net/http"
	"slices"
	"time"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/internal/ledger"
)

// A limit is one of the server's limits, with all that the run saw of it.
type limit struct {
	mistralrate.LimitStats
	window   time.Duration // zero if the run cannot judge it
	readings []reading
	misses   []float64 // how much more room the transport predicted than each answer showed
	oneCall  float64   // the cost of the dearest call
}

// A reading is how much of a limit an answer showed as used.
type reading struct {
	call int
	used float64
}

func limitsIn(calls []call) map[string]*limit {
	limits := map[string]*limit{}
	for i, c := range calls {
		if c.Status != http.StatusOK {
			continue
		}
		for _, shown := range learn(c, c.headerNames()).Limits {
			name := nameOf(shown)
			if limits[name] == nil {
				limits[name] = &limit{window: watchableWindow(shown)}
			}
			l := limits[name]
			l.LimitStats = shown
			l.readings, l.oneCall = append(l.readings, reading{i, shown.Limit - shown.Remaining}), max(l.oneCall, l.cost(c))
			if j := slices.IndexFunc(c.Predicted, func(p mistralrate.LimitStats) bool { return nameOf(p) == name }); j >= 0 {
				room := c.Predicted[j].Remaining
				if l.Resource == ledger.Tokens { // The transport counts a request as it leaves, but tokens only once it has the answer.
					room = max(0, room-l.ownPart(c))
				}
				l.misses = append(l.misses, room-shown.Remaining)
			}
		}
	}
	return limits
}

// watchableWindow returns the length of l's window if a run sees it end and knows what it counts, or else zero.
func watchableWindow(l mistralrate.LimitStats) time.Duration {
	for window := time.Second; window <= time.Minute; window += time.Second {
		if ledger.WindowName(window) == l.Window && (l.Resource == ledger.Requests || l.Resource == ledger.Tokens) {
			return window
		}
	}
	return 0
}

func (l *limit) cost(c call) float64 {
	if l.Resource == ledger.Tokens {
		return float64(c.Usage.Total - c.Usage.Cached)
	}
	return 1
}

// ownPart is how much of c's cost its own headers include. A stream's come before its tokens are known.
func (l *limit) ownPart(c call) float64 {
	if l.Resource == ledger.Tokens && c.Stream {
		return 0
	}
	return l.cost(c)
}
