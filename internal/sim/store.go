package sim

import (
	"context"
	"sync"
	"time"
)

// A Store is a mistralrate.Store in memory, a millisecond away. Its values never expire.
type Store struct {
	mu     sync.Mutex
	values map[string][]byte // one for each of the run's models
}

// Update implements mistralrate.Store.
func (s *Store) Update(_ context.Context, key string, change func(old []byte, now time.Time) ([]byte, time.Duration, error)) error {
	time.Sleep(time.Millisecond)
	s.mu.Lock()
	defer s.mu.Unlock()
	value, _, err := change(s.values[key], time.Now())
	if value == nil || err != nil {
		return err
	}
	if s.values == nil {
		s.values = map[string][]byte{}
	}
	s.values[key] = value
	return nil
}
