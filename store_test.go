package mistralrate_test

import (
	"context"
	"errors"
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
}

var errStore = errors.New("the store is down")

func (s *fakeStore) Update(_ context.Context, key string, change func([]byte, time.Time) ([]byte, time.Duration, error)) error {
	if time.Sleep(time.Millisecond); s.down.Load() {
		return errStore
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	value, _, err := change(s.values[key], time.Now().Add(7*time.Hour))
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

func TestFourReplicasOnAStoreDoAsWellAsOne(t *testing.T) {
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

			other := mistralrate.NewTransport(script(costing(10)), mistralrate.WithStore(store))
			burst(t, other, 1)
			assert.EqualValues(t, 80, other.Stats().MonthTokens)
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
		time.Sleep(time.Second)
		burst(t, transport, 1)
	})
}
