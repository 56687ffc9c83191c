package behaviour_test

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/internal/sim"
)

// fakeStore is a store on the simulated clock, hours off ours and a millisecond away.
type fakeStore struct {
	mu             sync.Mutex
	values         map[string][]byte
	down, losesAck atomic.Bool
	lag, jump      atomic.Int64 // durations, on top of the usual
}

var errStore = errors.New("the store is down")

func (s *fakeStore) Update(_ context.Context, key string, change func([]byte, time.Time) ([]byte, time.Duration, error)) error {
	if time.Sleep(time.Millisecond + time.Duration(s.lag.Load())); s.down.Load() {
		return errStore
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	value, _, err := change(s.values[key], time.Now().Add(7*time.Hour+time.Duration(s.jump.Load())).Round(0))
	if s.values == nil {
		s.values = map[string][]byte{}
	}
	if value != nil {
		s.values[key] = value
	}
	if s.losesAck.Load() {
		return errStore
	}
	return err
}

// swap replaces all that the store holds, once the syncs under way have ended.
func (s *fakeStore) swap(values map[string][]byte) {
	time.Sleep(2 * time.Second)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.values = values
}

func (s *fakeStore) backup() map[string][]byte {
	time.Sleep(2 * time.Second)
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.values)
}

// month is what a newcomer finds to have been spent.
func (s *fakeStore) month(t *testing.T) int64 {
	t.Helper()
	newcomer := mistralrate.NewTransport(script(step{status: 400}), mistralrate.WithStore(s))
	do(newcomer, chat(t.Context(), "m"))
	return newcomer.Stats().MonthTokens
}

func TestFourReplicasOnAStoreDoAsWellAsOne(t *testing.T) {
	skipIfShort(t)
	load := sim.Loads()[0]
	load.Transports = 4
	shared := mistralrate.WithStore(&fakeStore{})
	result := sim.Run(t, load, func(base http.RoundTripper, _ sim.Load) http.RoundTripper {
		return mistralrate.NewTransport(base, shared)
	}, 2)
	assert.GreaterOrEqual(t, result.Used, 99.0)
	assert.LessOrEqual(t, result.Refusals, 0.1)
	assert.Zero(t, result.Lost)
}

func TestNoReplicaStarves(t *testing.T) {
	for name, limits := range map[string]mistralrate.Limits{"of a slot": {MaxConcurrent: 1}, "of a rate": {RequestsPerSecond: 10}} {
		simulate(t, name, func(t *testing.T) {
			base, shared := script(step{takes: 100 * time.Millisecond}), mistralrate.WithStore(&fakeStore{})
			var backlog sync.WaitGroup
			backlog.Go(func() { burst(t, limited(base, limits, shared), 200) })
			time.Sleep(time.Second)
			burst(t, limited(base, limits, shared), 3)
			assert.Less(t, time.Since(base.began), 4*time.Second)
			backlog.Wait()
		})
	}
}

func TestSpendDuringAnOutageIsAddedOnce(t *testing.T) {
	for name, fault := range map[string]func(*fakeStore) *atomic.Bool{
		"writes are lost":  func(s *fakeStore) *atomic.Bool { return &s.down },
		"replies are lost": func(s *fakeStore) *atomic.Bool { return &s.losesAck },
	} {
		simulate(t, name, func(t *testing.T) {
			store := &fakeStore{}
			logger, log := logging()
			meters, collect := metering(t)
			transport := mistralrate.NewTransport(script(costing(10)), mistralrate.WithStore(store), logger, meters)
			burst(t, transport, 2)

			fault(store).Store(true)
			for range 5 {
				burst(t, transport, 1)
				time.Sleep(time.Second)
			}
			assert.Equal(t, errStore.Error(), transport.Stats().StoreError)
			assert.Zero(t, collect()["mistralrate.store.up"])

			fault(store).Store(false)
			time.Sleep(2 * time.Second)
			synctest.Wait()
			assert.Empty(t, transport.Stats().StoreError)
			assert.InDelta(t, 1, collect()["mistralrate.store.up"], 0)
			assert.Regexp(t, `^.*the store failed.*\n.*the store is back.*\n$`, log.String())

			assert.EqualValues(t, 70, store.month(t))
		})
	}
}

func TestFlushHandsOverSpendOrSaysWhyNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &fakeStore{}
		transport := mistralrate.NewTransport(script(costing(10)), mistralrate.WithStore(store))
		store.down.Store(true)
		burst(t, transport, 2)
		require.ErrorContains(t, transport.Flush(t.Context()), "20 tokens of spend: the store is down")
		store.down.Store(false)
		require.NoError(t, transport.Flush(t.Context()))
		assert.EqualValues(t, 20, store.month(t))
	})
}

func TestWhatHappenedDuringAnOutageStillBindsAfterIt(t *testing.T) {
	for name, c := range map[string]struct {
		during step
		limits mistralrate.Limits
	}{
		"tokens a minute": {costing(1000), mistralrate.Limits{TokensPerMinute: 1000}},
		"a learnt limit":  {step{headers: pair("req-minute", 60, 0)}, mistralrate.Limits{}},
		"a pause":         {step{status: 429, headers: "retry-after: 60"}, mistralrate.Limits{}},
	} {
		simulate(t, name, func(t *testing.T) {
			store, base := &fakeStore{}, script(costing(2), c.during, step{})
			transport := limited(base, c.limits, mistralrate.WithStore(store), mistralrate.WithMaxRetries(0))
			burst(t, transport, 1)
			time.Sleep(2 * time.Second)
			store.down.Store(true)
			do(transport, chat(t.Context(), "m"))
			store.down.Store(false)
			time.Sleep(3 * time.Second)
			require.Empty(t, transport.Stats().StoreError)
			burst(t, transport, 1)
			assert.GreaterOrEqual(t, base.sent()[2], time.Minute)
		})
	}
}

func TestReplicasRestoreAStoreThatHasLostItsData(t *testing.T) {
	for name, older := range map[string]bool{"emptied": false, "rolled back": true} {
		simulate(t, name, func(t *testing.T) {
			store := &fakeStore{}
			start := func() *mistralrate.Transport {
				return mistralrate.NewTransport(script(costing(100)), mistralrate.WithStore(store), mistralrate.WithMonthlyBudget(2000))
			}
			a, b := start(), start()
			burst(t, a, 1)
			backup := store.backup()
			burst(t, a, 1)
			burst(t, b, 8) // of which a knows nothing
			if !older {
				backup = nil
			}
			store.swap(backup)
			burst(t, a, 9)
			burst(t, b, 1)
			assert.EqualValues(t, 2000, b.Stats().MonthTokens)

			store.swap(nil)
			for _, spent := range []*mistralrate.Transport{b, start()} { // b's refusal restores it
				_ = refusal(t, do(spent, chat(t.Context(), "m")).err, mistralrate.ReasonMonthSpent)
				time.Sleep(time.Second)
			}
		})
	}
}

func TestARequiredStoreRefusesWhileItIsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, base := &fakeStore{}, script(step{})
		transport := mistralrate.NewTransport(base, mistralrate.WithStore(store), mistralrate.WithStoreRequired())
		store.down.Store(true)
		for range 2 {
			require.ErrorIs(t, refusal(t, do(transport, chat(t.Context(), "m")).err, mistralrate.ReasonStoreDown), errStore)
		}
		assert.Empty(t, base.sent())
		store.down.Store(false)
		time.Sleep(2 * time.Second)
		assert.Empty(t, transport.Stats().StoreError, "it recovers with no call")
		burst(t, transport, 1)
	})
}
