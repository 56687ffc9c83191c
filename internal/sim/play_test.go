package sim

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// pool is ten workers with a call each, well within the quota.
func pool() Situation {
	return Situation{Seed: 1, PerMinute: 100, Workers: 10, calls: 10, prompt: 100, completion: 100, resource: mistraltest.Requests}
}

func clientOf(roundTrip func(base http.RoundTripper, req *http.Request) (*http.Response, error)) Client {
	return func(base http.RoundTripper, _ Load) http.RoundTripper {
		return roundTripFunc(func(req *http.Request) (*http.Response, error) { return roundTrip(base, req) })
	}
}

func servedIn(o Outcome) (served int) {
	for _, c := range o.Calls {
		if c.Served {
			served++
		}
	}
	return served
}

func TestDrawCoversEveryKindOfSituation(t *testing.T) {
	var all strings.Builder
	for seed := range uint64(300) {
		s := DrawWild(seed)
		require.Equal(t, s, DrawWild(seed))
		all.WriteString(s.String() + "\n")
	}
	for _, kind := range append([]string{
		"in a pool of 1;", "arrive at", "streams", "no timeout", "all hang up", "half have a deadline", "tokens for", "requests a minute",
		"three priorities", "transports on a store", "100% get a 503", "40% get", "no connection", "inputs always get a 500",
		string(healthySpare), string(smallSpare), string(troubledSpare), string(downSpare), string(rejectingSpare),
		string(urgentBesideLow), string(urgentBesideNormal), string(lightTenant), " tenants",
		"in flight", "a second, rolling", "uses up a request", "a bucket", "a sixth", "jitter", "stale", "lack limit headers", "another program", "multiplied",
	}, lawNames...) {
		assert.True(t, strings.Contains(all.String(), kind), kind) //nolint:testifylint // Contains would print all 300.
	}
}

func TestKinds(t *testing.T) {
	for want, s := range map[[2]string]Situation{
		{patientPool, noTrouble}:      {Workers: 4},
		{timedPool, outage}:           {Workers: 4, timeout: time.Minute, spell: Spell{Share: 1}, badShare: 0.2},
		{patientArrivals, badInputs}:  {demand: 1.5, badShare: 0.2},
		{timedArrivals, someFailures}: {demand: 0.9, timeout: time.Minute, spell: Spell{Share: 0.4}},
		{timedOverload, noTrouble}:    {demand: 1.1, timeout: time.Minute},
	} {
		assert.Equal(t, want[:], s.Kinds())
	}
}

func TestPlayCountsWhatTheServerDid(t *testing.T) {
	for name, c := range map[string]struct {
		change                  func(*Situation)
		served, refused, failed int
	}{
		"healthy":        {func(*Situation) {}, 10, 0, 0},
		"over the limit": {func(s *Situation) { s.PerMinute = 6 }, 6, 4, 0},
		"in a spell":     {func(s *Situation) { s.spell = Spell{Share: 1, Length: time.Minute, failure: overCapacity} }, 0, 0, 10},
		"before a spell": {func(s *Situation) {
			s.spell = Spell{Share: 1, Length: time.Minute, start: time.Minute, failure: dialRefused}
		}, 10, 0, 0},
		"bad inputs": {func(s *Situation) {
			s.badShare = 1
			s.badFailure = internalError
		}, 0, 0, 10},
		"streams cut short": {func(s *Situation) {
			s.streams = true
			s.timeout = 500 * time.Millisecond
		}, 0, 0, 0},
		"overdrawing tokens": {func(s *Situation) {
			s.resource = mistraltest.Tokens
			s.PerMinute = 2
		}, 10, 0, 0},
	} {
		s := pool()
		c.change(&s)
		o := s.Play(t, direct, nil)
		assert.Equal(t, []int{c.served, c.refused, c.failed}, []int{servedIn(o), o.Refused, o.Failed}, name)
		assert.Empty(t, o.Breaches, name)
	}
}

func TestNoOverdraftRefusesWhatCallsInFlightHaveSpent(t *testing.T) {
	s := pool()
	s.resource = mistraltest.Tokens
	s.PerMinute = 2
	s.NoOverdraft = true
	o := s.Play(t, direct, nil)
	assert.NotZero(t, o.Refused)
	assert.NotZero(t, servedIn(o))
}

func TestTheFallbackModelHasAStateOfItsOwn(t *testing.T) {
	fallingBack := clientOf(func(base http.RoundTripper, req *http.Request) (*http.Response, error) {
		body, _ := io.ReadAll(req.Body)
		req.Body = io.NopCloser(bytes.NewReader(bytes.Replace(body, []byte(Model), []byte(FallbackModel), 1)))
		return base.RoundTrip(req)
	})
	for spare, served := range map[spare]int{healthySpare: 10, smallSpare: 5, troubledSpare: 0, downSpare: 0, rejectingSpare: 0} {
		s := pool()
		s.PerMinute = 20
		s.spell = Spell{Share: 1, Length: time.Minute, failure: unavailable}
		s.spare = spare
		assert.Equal(t, served, servedIn(s.Play(t, fallingBack, nil)), spare)
		assert.Zero(t, servedIn(s.Play(t, direct, nil)), spare)
	}
}

func TestPlayFindsBreaches(t *testing.T) {
	type roundTrip = func(http.RoundTripper, *http.Request) (*http.Response, error)
	for breach, c := range map[string]struct {
		timeout   time.Duration
		misbehave roundTrip
	}{
		"never ended": {0, func(_ http.RoundTripper, req *http.Request) (*http.Response, error) {
			<-req.Context().Done()
			return nil, req.Context().Err()
		}},
		"outlasted its timeout": {time.Second, func(http.RoundTripper, *http.Request) (*http.Response, error) {
			time.Sleep(time.Minute)
			return nil, io.EOF
		}},
		"was sent after it had ended": {0, func(base http.RoundTripper, req *http.Request) (*http.Response, error) {
			late := req.WithContext(context.WithoutCancel(req.Context()))
			time.AfterFunc(time.Second, func() {
				synctest.Wait()            // The race detector needs this to see that the call has ended.
				read(base.RoundTrip(late)) //nolint:bodyclose // read closes it.
			})
			return nil, io.EOF
		}},
		"was answered twice": {0, func(base http.RoundTripper, req *http.Request) (*http.Response, error) {
			read(base.RoundTrip(req))
			return base.RoundTrip(req)
		}},
		"was answered, but its caller did not get the answer": {0, func(base http.RoundTripper, req *http.Request) (*http.Response, error) {
			read(base.RoundTrip(req))
			return nil, io.EOF
		}},
	} {
		s := pool()
		s.calls = 1
		s.timeout = c.timeout
		assert.Equal(t, []string{"call 0 " + breach}, s.Play(t, clientOf(c.misbehave), nil).Breaches)
	}
}
