package replica

import (
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// Replicas take turns as the calls in one queue do: by priority, and then by how
// long they have waited. Each entry describes the first attempt in its replica's queue.

const (
	// placeLife is how long a replica that has gone silent keeps its place.
	placeLife = 1500 * time.Millisecond
	// maxYield is how long a replica waits for others who send nothing. They may be
	// waiting for it in turn, or be held back by a limit that only they have.
	maxYield = 5 * time.Second
	// normalLane is stored as priority zero, so the entries of releases that store none wait in it.
	normalLane = 1
)

// A place is where a replica's first attempt waits. The zero value says that none does.
type place struct {
	Waiting  time.Time `json:"waiting,omitzero"` // since when
	Priority int       `json:"priority,omitempty"`
	Yielding time.Time `json:"yielding,omitzero"` // since when it could have gone, and nobody else has
}

func (p place) lane() int { return max(0, min(normalLane-p.Priority, ledger.Lanes-1)) }

// turns decides, for one sync, whether this replica's attempts go before those of the others.
type turns struct {
	now    time.Time
	passes *ledger.Passes
	others []place

	yielding time.Time // as in a place
	yields   bool      // it has been found to yield in this sync
}

// turns starts to decide for the replica id. The last attempt of any replica was sent at lastSent.
func (r *record) turns(now time.Time, id string, lastSent time.Time) *turns {
	t := &turns{now: now, passes: &r.Passes, yielding: r.Replicas[id].Yielding}
	if !t.yielding.After(lastSent) {
		t.yielding = now
	}
	for other, e := range r.Replicas {
		if other != id && !e.Waiting.IsZero() && now.Sub(e.Seen) < placeLife {
			t.others = append(t.others, e.place)
		}
	}
	return t
}

// overdue reports whether other replicas have passed the lane of a so often that it goes next.
func (t *turns) overdue(a ledger.Attempt) bool { return t.passes.Overdue(a.Lane) }

// mustYield reports whether another replica goes before a.
// The limits have room for a, and its replica has waited for so long.
func (t *turns) mustYield(a ledger.Attempt, waited time.Duration) bool {
	if t.now.Sub(t.yielding) >= maxYield {
		return false
	}
	own := t.rank(laneOf(a))
	for _, other := range t.others {
		// Strict order within a lane would cost a poll for every call, so the other must have waited much longer.
		muchLonger := t.now.Sub(other.Waiting) > 2*waited+250*time.Millisecond
		rank := t.rank(other.lane())
		if rank < own || (rank == own && muchLonger) {
			t.yields = true
			return true
		}
	}
	return false
}

// sent notes that a has gone before the attempts of the others.
func (t *turns) sent(a ledger.Attempt) {
	var waiting [ledger.Lanes]bool
	for _, other := range t.others {
		waiting[other.lane()] = true
	}
	*t.passes = t.passes.After(a.Lane, waiting)
	t.yielding = t.now
}

// placeOf returns the place to store for a, which has to wait.
func (t *turns) placeOf(a ledger.Attempt) place {
	lane := laneOf(a)
	p := place{Waiting: t.now.Add(-a.AtHead), Priority: normalLane - lane}
	if t.yields {
		p.Yielding = t.yielding
	}
	for _, other := range t.others {
		if t.rank(other.lane()) < t.rank(lane) {
			// A release that knows no priorities yields to the longest wait, so we claim none while we yield to it.
			p.Waiting = t.now
		}
	}
	return p
}

// rank orders lanes, the lowest first.
func (t *turns) rank(lane int) int {
	if t.passes.Overdue(lane) {
		return -1
	}
	return lane
}

// laneOf returns the lane in which a waits among replicas. If its own queue has put it
// before more urgent attempts, it waits as they would.
func laneOf(a ledger.Attempt) int {
	if a.Overdue {
		return 0
	}
	return a.Lane
}
