// Package memo remembers the results of a pure function of short strings.
package memo

import "sync"

const (
	maxResults = 256 // a memo with this many results is cleared before it takes another
	maxKey     = 128 // the result for a longer key is not remembered
)

// A Func is a function with a memory. It is safe for concurrent use.
type Func[V any] struct {
	compute func(string) V
	mu      sync.RWMutex
	results map[string]V
}

// New returns an empty memo of compute.
func New[V any](compute func(string) V) *Func[V] {
	return &Func[V]{compute: compute, results: map[string]V{}}
}

// Get returns compute(key).
func (f *Func[V]) Get(key string) V {
	f.mu.RLock()
	value, known := f.results[key]
	f.mu.RUnlock()
	if known {
		return value
	}
	if value = f.compute(key); len(key) <= maxKey {
		f.mu.Lock()
		defer f.mu.Unlock()
		if len(f.results) == maxResults {
			clear(f.results)
		}
		f.results[key] = value
	}
	return value
}
