package replica

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// Replicas take turns as the calls in one queue do: by priority, and then by how
// long they have waited. Each entry describes the first attempt in its replica's line.

const (
	// turnLife is how long a replica that has gone silent keeps its place.
	turnLife = 1500 * time.Millisecond
	// MaxPasses is how many more urgent attempts may pass a waiting one, in a queue or among replicas.
	MaxPasses = 9
	// normalLane is stored as priority zero, so the entries of releases that store none wait in it.
	normalLane = 1
)

// A place is where a replica's first attempt waits. The zero value says that none does.
type place struct {
	Waiting  time.Time `json:"waiting,omitzero"` // since when
	Priority int       `json:"priority,omitempty"`
}

func placeOf(now time.Time, a ledger.Attempt) place {
	if a.Overdue {
		a.Lane = 0 // or the urgent attempts behind it would wait at its priority
	}
	return place{now.Add(-a.Held), normalLane - a.Lane}
}

func (p place) lane() int { return max(0, min(normalLane-p.Priority, ledger.Lanes-1)) }

// rivals returns the places of the replicas that wait, other than id.
func (r *record) rivals(now time.Time, id string) (places []place) {
	for other, e := range r.Replicas {
		if other != id && !e.Waiting.IsZero() && now.Sub(e.Seen) < turnLife {
			places = append(places, e.place)
		}
	}
	return places
}

// passes count, for each lane, the more urgent attempts that other replicas have sent while it waited.
type passes [ledger.Lanes]int

func (p *passes) overdue(lane int) bool { return p[lane] >= MaxPasses }

// count notes that an attempt of lane has gone.
func (p *passes) count(lane int, rivals []place) {
	before := *p
	clear(p[lane:])
	for _, rival := range rivals {
		if passed := rival.lane(); passed > lane {
			p[passed] = before[passed] + 1
		}
	}
}

// mustYield reports whether a rival goes before own. Strict order within a lane would
// cost a poll for every call, so there a rival must have waited much longer.
func (p *passes) mustYield(now time.Time, own place, rivals []place) bool {
	for _, rival := range rivals {
		lead := p.rank(own) - p.rank(rival)
		if lead > 0 || lead == 0 && now.Sub(rival.Waiting) > 2*now.Sub(own.Waiting)+250*time.Millisecond {
			return true
		}
	}
	return false
}

// rank orders places, the lowest first.
func (p *passes) rank(at place) int {
	if p.overdue(at.lane()) {
		return -1
	}
	return at.lane()
}
