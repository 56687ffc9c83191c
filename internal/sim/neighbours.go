package sim

import (
	"fmt"
	"strconv"
	"time"
)

// neighbours say who shares the program with a situation's job.
type neighbours string

const (
	noNeighbours       neighbours = ""
	urgentBesideLow    neighbours = "the job has low priority, beside urgent calls"
	urgentBesideNormal neighbours = "the job has normal priority, beside urgent calls"
	lightTenant        neighbours = "the job is one tenant's, beside a light tenant's calls"
	manyTenants        neighbours = "the job's calls are for many tenants"
)

// mostRareCalls keeps the rare calls few beside the job's.
const mostRareCalls = 12

// A rareCall is sent beside the job, at a time of its own.
type rareCall struct {
	call
	at time.Duration
}

func (s *Situation) drawNeighbours(d dice) {
	if s.priorities || !d.chance(0.4) {
		return
	}
	s.neighbours = oneOf(d, urgentBesideLow, urgentBesideLow, urgentBesideNormal, lightTenant, manyTenants)
	if s.neighbours == manyTenants {
		s.tenants = int(d.spread(2, 1000))
		return
	}
	s.rareGap = d.seconds(15, 120)
	s.rareTimeout = d.seconds(15, 40)
}

// label gives a call of the job the priority or the tenant that its neighbours imply.
func (s Situation) label(c *call) {
	switch s.neighbours {
	case urgentBesideLow:
		c.priority = -1
	case lightTenant:
		c.tenant = "heavy"
	case manyTenants:
		c.tenant = strconv.Itoa(int(c.number) % s.tenants)
	}
}

// rareCalls returns short chats with a deadline. There is one at least, and more for as long as the job must last.
func (s Situation) rareCalls() (calls []rareCall) {
	if s.rareGap == 0 {
		return nil
	}
	d := newDice(s.Seed, rareCallsStream)
	at := between(d.Rand, time.Second, s.rareGap)
	for {
		c := chat(d.Rand, min(s.prompt, 500), min(s.completion, 100))
		c.number = uint64(s.calls + len(calls))
		c.rare = true
		c.patience = s.rareTimeout
		if s.neighbours == lightTenant {
			c.tenant = "light"
		} else {
			c.priority = 1
		}
		calls = append(calls, rareCall{call: c, at: at})

		at += between(d.Rand, s.rareGap/2, s.rareGap*3/2)
		if at > s.soonestEnd() || len(calls) == mostRareCalls {
			return calls
		}
	}
}

func (s Situation) describeNeighbours() string {
	if s.neighbours == manyTenants {
		return fmt.Sprintf("the job's calls are for %d tenants", s.tenants)
	}
	return fmt.Sprintf("%s about %.0f s apart with a deadline of %.0f s", s.neighbours, s.rareGap.Seconds(), s.rareTimeout.Seconds())
}
