package replica

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// firstRelease is the predictor of the first release, which kept it among the
// accounts. It is carried along untouched while such replicas write, or they
// would start cold after each of our writes.
type firstRelease struct {
	Meters  json.RawMessage `json:"meters,omitempty"`
	Counted json.RawMessage `json:"counted,omitempty"`
	Rush    json.RawMessage `json:"rush,omitempty"`
	Flight  json.RawMessage `json:"flight,omitempty"`
	Ramp    json.RawMessage `json:"ramp,omitempty"`
	Guess   json.RawMessage `json:"guess,omitempty"`

	KeptUntil time.Time `json:"kept_until,omitzero"`
}

// expire drops f once the first release has not written for an hour.
func (f *firstRelease) expire(now time.Time, wroteLast bool) {
	switch {
	case wroteLast && f.Counted != nil:
		f.KeptUntil = now.Add(time.Hour)
	case now.After(f.KeptUntil):
		*f = firstRelease{}
	}
}

// limits reads the values of the server's limits.
func (f *firstRelease) limits() (limits []ledger.Limit, err error) {
	if f.Meters == nil {
		return nil, nil
	}
	var meters []*struct {
		ledger.Limit
		Confirmed float64   `json:"confirmed"`
		ReadAt    time.Time `json:"read_at"`
	}
	if err := json.Unmarshal(f.Meters, &meters); err != nil {
		return nil, err
	}
	for _, m := range meters {
		if m == nil {
			return nil, errors.New("a meter is null")
		}
		m.Remaining = m.Confirmed
		m.At = m.ReadAt
		limits = append(limits, m.Limit)
	}
	return limits, nil
}
