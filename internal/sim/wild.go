package sim

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// A quirk is a way in which the API or the network departs from what the recordings show.
const (
	hiddenRate     = "A hidden limit per second"
	hiddenInFlight = "A hidden limit in flight"
	otherLaw       = "Another window law"
	unevenNetwork  = "Jitter"
	staleHeaders   = "Stale headers"
	missingHeaders = "Missing headers"
	otherProgram   = "Another program on the key"
	changingLimit  = "A limit that changes"
)

var allQuirks = []string{hiddenRate, hiddenInFlight, otherLaw, unevenNetwork, staleHeaders, missingHeaders, otherProgram, changingLimit}

// quirks are the sizes of a server's quirks. The zero value has none.
type quirks struct {
	hidden        []mistraltest.Limit
	countRefusals bool          // a 429 uses up a request
	bucket        bool          // the binding limit refills steadily
	jitter        time.Duration // the most that is added to the way there, and again to the way back
	staleBy       time.Duration // the age of what a 200's headers say is remaining
	missingShare  float64       // of the answers, which have no limit headers
	otherShare    float64       // of the quota, which another program asks for
	changeBy      float64       // multiplies the binding limit at changeAt
	changeAt      time.Duration
}

// MayBeCrowdedOut reports whether another program shares a limit on the calls in flight.
// It can then hold every slot for longer than any client waits, on a server that is otherwise healthy.
func (s Situation) MayBeCrowdedOut() bool {
	limitsInFlight := func(l mistraltest.Limit) bool { return l.Resource == mistraltest.InFlight }
	return s.quirks.otherShare > 0 && slices.ContainsFunc(s.quirks.hidden, limitsInFlight)
}

// DrawWild returns the situation that [Draw] does, on a server with one or two quirks.
func DrawWild(seed uint64) Situation {
	s := Draw(seed)
	d := newDice(seed, quirksStream)
	count := oneOf(d, 1, 1, 2)
	for _, i := range d.Perm(len(allQuirks))[:count] {
		s.quirkKinds = append(s.quirkKinds, allQuirks[i])
		s.quirkTexts = append(s.quirkTexts, s.drawQuirk(d, allQuirks[i]))
	}
	return s
}

// drawQuirk gives the server the quirk, and returns it in words.
func (s *Situation) drawQuirk(d dice, quirk string) string {
	q := &s.quirks
	switch quirk {
	case hiddenRate:
		return s.drawHiddenRate(d)
	case hiddenInFlight:
		calls := int64(d.spread(1, 40))
		q.hidden = append(q.hidden, mistraltest.Limit{Resource: mistraltest.InFlight, Max: calls})
		return fmt.Sprintf("a hidden limit of %d in flight", calls)
	case otherLaw:
		return s.drawOtherLaw(d)
	case unevenNetwork:
		q.jitter = time.Duration(d.spread(50, 800)) * time.Millisecond
		return fmt.Sprintf("jitter of up to %v each way", q.jitter)
	case staleHeaders:
		q.staleBy = d.seconds(1, 15)
		return fmt.Sprintf("headers are stale by %v", q.staleBy)
	case missingHeaders:
		q.missingShare = oneOf(d, 0.3, 0.8, 1)
		return fmt.Sprintf("%.0f%% of answers lack limit headers", 100*q.missingShare)
	case otherProgram:
		q.otherShare = oneOf(d, 0.2, 0.4, 0.7)
		return fmt.Sprintf("another program asks for %.0f%% of the quota", 100*q.otherShare)
	default:
		q.changeBy = oneOf(d, 0.25, 0.5, 2, 4)
		q.changeAt = between(d.Rand, 0, s.soonestEnd()).Truncate(time.Second)
		return fmt.Sprintf("the limit is multiplied by %v at %.0f s", q.changeBy, q.changeAt.Seconds())
	}
}

// drawHiddenRate allows half to four times the quota's mean rate, so that some limits bind always and some only in bursts.
func (s *Situation) drawHiddenRate(d dice) string {
	calls := max(1, int64(float64(s.PerMinute)/60*d.spread(0.5, 4)))
	law := oneOf(d, mistraltest.CalendarFixed, mistraltest.Rolling)
	s.quirks.hidden = append(s.quirks.hidden, hiddenRequests(calls, time.Second, law))
	s.quirks.countRefusals = d.chance(0.25)

	text := fmt.Sprintf("a hidden limit of %d a second, %s", calls, lawNames[law])
	if s.quirks.countRefusals {
		text += ", and a 429 uses up a request"
	}
	return text
}

func (s *Situation) drawOtherLaw(d dice) string {
	if d.chance(0.5) {
		s.quirks.bucket = true
		return "the limit is in truth a bucket"
	}
	sixth := (s.PerMinute + 5) / 6
	s.quirks.hidden = append(s.quirks.hidden, hiddenRequests(sixth, 10*time.Second, mistraltest.CalendarFixed))
	return "only a sixth of a minute's calls pass in 10 s"
}

func hiddenRequests(calls int64, window time.Duration, law mistraltest.Law) mistraltest.Limit {
	return mistraltest.Limit{Resource: mistraltest.Requests, Max: calls, Window: window, Law: law, Hidden: true}
}

// startQuirks starts those that act by themselves. They stop when ctx ends.
func (s Situation) startQuirks(ctx context.Context, server *server) {
	if s.quirks.changeBy > 0 {
		go func() {
			if sleep(ctx, s.quirks.changeAt) == nil {
				server.scaleLimit(s.quirks.changeBy)
			}
		}()
	}
	if s.quirks.otherShare > 0 {
		go s.runOtherProgram(ctx, server)
	}
}

// runOtherProgram sends calls like the job's at random times, whatever the answers.
func (s Situation) runOtherProgram(ctx context.Context, server *server) {
	// A client that is stuck until the horizon must not cost days of another's calls.
	ctx, cancel := context.WithTimeout(ctx, 2*time.Hour)
	defer cancel()
	d := newDice(s.Seed, otherProgramStream)
	perMinute := s.quirks.otherShare * float64(s.PerMinute)
	for sleep(ctx, nextArrival(d.Rand, perMinute)) == nil {
		server.serveOtherProgram(s.typicalCall(d, false))
	}
}
