package ledger

// Lanes is the number of priorities. Lane 0 is the most urgent.
const Lanes = 3

// lowLane is the lane of the lowest priority.
const lowLane = Lanes - 1

// MaxPasses is how many more urgent attempts may go before a waiting one, in a queue or among replicas.
const MaxPasses = 9

// Passes count, for each lane, the more urgent attempts that have gone while it waited.
type Passes [Lanes]int

// Overdue reports whether lane has been passed so often that it goes next.
func (p Passes) Overdue(lane int) bool { return p[lane] >= MaxPasses }

// After returns the counts once an attempt of the lane sent has gone, given the lanes that still wait.
func (p Passes) After(sent int, waiting [Lanes]bool) Passes {
	for lane := range p {
		if lane == sent || !waiting[lane] {
			p[lane] = 0
		} else if lane > sent {
			p[lane]++
		}
	}
	return p
}
