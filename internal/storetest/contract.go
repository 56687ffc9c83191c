package storetest

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

// Put stores value at key.
func Put(ctx context.Context, store mistralrate.Store, key, value string, ttl time.Duration) error {
	return store.Update(ctx, key, func([]byte, time.Time) ([]byte, time.Duration, error) { return []byte(value), ttl, nil })
}

// Get returns the value at key.
func Get(t *testing.T, store mistralrate.Store, key string) (value string) {
	t.Helper()
	require.NoError(t, store.Update(t.Context(), key, func(old []byte, _ time.Time) ([]byte, time.Duration, error) {
		value = string(old)
		return nil, 0, nil
	}))
	return value
}

// Increment adds one to the number at key.
func Increment(ctx context.Context, store mistralrate.Store, key string) error {
	return store.Update(ctx, key, func(old []byte, _ time.Time) ([]byte, time.Duration, error) {
		n, _ := strconv.Atoi(string(old)) // nothing is zero
		return strconv.AppendInt(nil, int64(n+1), 10), time.Hour, nil
	})
}

// contract is what mistralrate.Store promises, between two processes' stores.
var contract = map[string]func(t *testing.T, a, b mistralrate.Store){
	"starts from nil, and tells the time": func(t *testing.T, a, _ mistralrate.Store) {
		calls := 0
		before := time.Now().Truncate(time.Millisecond)
		require.NoError(t, a.Update(t.Context(), "key", func(old []byte, now time.Time) ([]byte, time.Duration, error) {
			calls++
			assert.Nil(t, old)
			assert.WithinRange(t, now, before, time.Now())
			return []byte("value"), time.Hour, nil
		}))
		assert.Equal(t, 1, calls)
	},

	"keeps any bytes, and keeps keys apart": func(t *testing.T, a, b mistralrate.Store) {
		keys := []string{"budget", "Budget", "quota:0a", "quota:0a:turn", "../{é}\n"}
		for _, key := range keys {
			require.NoError(t, Put(t.Context(), a, key, "a longer value, which the next replaces whole", time.Hour))
			require.NoError(t, Put(t.Context(), a, key, "\n\x00\xff"+key+"\r\n", time.Hour))
		}
		for _, key := range keys {
			assert.Equal(t, "\n\x00\xff"+key+"\r\n", Get(t, b, key))
		}
	},

	"writes nothing for a nil value or an error": func(t *testing.T, a, b mistralrate.Store) {
		require.NoError(t, Put(t.Context(), a, "key", "first", time.Hour))
		require.NoError(t, a.Update(t.Context(), "key", func([]byte, time.Time) ([]byte, time.Duration, error) { return nil, time.Hour, nil }))
		failure := errors.New("no")
		require.ErrorIs(t, a.Update(t.Context(), "key", func([]byte, time.Time) ([]byte, time.Duration, error) {
			return []byte("second"), time.Hour, failure
		}), failure)
		assert.Equal(t, "first", Get(t, b, "key"))
	},

	"stops when its context has ended": func(t *testing.T, a, b mistralrate.Store) {
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		require.ErrorIs(t, Put(ctx, a, "key", "value", time.Hour), context.Canceled)
		assert.Empty(t, Get(t, b, "key"))
	},

	"outlives a panic in change": func(t *testing.T, a, b mistralrate.Store) {
		require.Panics(t, func() {
			_ = a.Update(t.Context(), "key", func([]byte, time.Time) ([]byte, time.Duration, error) { panic("a bug") })
		})
		require.NoError(t, Put(t.Context(), b, "key", "value", time.Hour))
		assert.Equal(t, "value", Get(t, a, "key"))
	},

	"is atomic": func(t *testing.T, a, b mistralrate.Store) {
		var writers sync.WaitGroup
		for i := range 24 {
			writers.Go(func() {
				for range 4 {
					assert.NoError(t, Increment(t.Context(), []mistralrate.Store{a, b}[i%2], "key"))
				}
			})
		}
		writers.Wait()
		assert.Equal(t, "96", Get(t, a, "key"))
	},
}
