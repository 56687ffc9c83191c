package main

import (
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
		if !c.served() {
			continue
		}
		for _, shown := range learn(c, c.headerNames()).Limits {
			name := nameOf(shown)
			if limits[name] == nil {
				limits[name] = &limit{window: watchableWindow(shown)}
			}
			limits[name].add(i, c, shown)
		}
	}
	return limits
}

// add notes what the headers of c, which is call number i, have shown of l.
func (l *limit) add(i int, c call, shown mistralrate.LimitStats) {
	l.LimitStats = shown
	l.readings = append(l.readings, reading{call: i, used: shown.Limit - shown.Remaining})
	l.oneCall = max(l.oneCall, l.cost(c))

	j := slices.IndexFunc(c.Predicted, func(p mistralrate.LimitStats) bool { return nameOf(p) == nameOf(shown) && p.Source == shown.Source })
	if j < 0 {
		return
	}
	room := c.Predicted[j].Remaining
	if l.Resource == ledger.Tokens { // The transport counts a request as it leaves, but tokens only once it has the answer.
		room = max(0, room-l.ownPart(c))
	}
	l.misses = append(l.misses, room-shown.Remaining)
}

// watchableWindow returns the length of l's window if a run sees it end and knows what it counts, or else zero.
func watchableWindow(l mistralrate.LimitStats) time.Duration {
	if l.Resource != ledger.Requests && l.Resource != ledger.Tokens {
		return 0
	}
	for window := time.Second; window <= time.Minute; window += time.Second {
		if ledger.WindowName(window) == l.Window {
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
