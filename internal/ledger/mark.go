package ledger

import "time"

// A reading can miss spend of ours: calls that were sent after its own, calls that its own
// overtook, and calls that a server with several nodes has yet to hear of. If such a reading
// lowered the count, the next would raise it again, and we would blame another program.
// So each attempt carries a mark, and its readings are trusted only with what was spent before that.

// staleReading is how old a reading may be when the server takes it. Longer corrects a
// count that is too high more slowly; shorter causes 429s behind a gateway that lags.
const staleReading = 3 * time.Second

// A mark is a value of [Predictor.Counted]. The difference between two is the spend in between.
type mark [kinds]float64

// pastMarks keeps a mark that is at least staleReading old, and at most twice that.
type pastMarks struct {
	Old      mark      `json:"old"`
	Latest   mark      `json:"latest"`
	LatestAt time.Time `json:"latest_at"`
}

// advance must be called before counted changes.
func (p *pastMarks) advance(now time.Time, counted mark) {
	age := now.Sub(p.LatestAt)
	if age < staleReading {
		return
	}
	p.Old = p.Latest
	if age >= 2*staleReading { // Nothing has been counted for staleReading, or else Latest would be newer.
		p.Old = counted
	}
	p.Latest = counted
	p.LatestAt = now
}

// markFor returns the mark of an attempt that is sent now, beside load. The attempt has been counted.
func (p *Predictor) markFor(load Load) mark {
	m := p.Past.Old
	mayBeOvertaken := float64(load.Unanswered)
	m[kindRequests] = min(m[kindRequests], p.Counted[kindRequests]-mayBeOvertaken)
	return m
}
