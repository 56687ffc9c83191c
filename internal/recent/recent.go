// Package recent is the project's one cache: a map of bounded size that forgets the keys that were least recently used.
package recent

import (
	"hash/maphash"

	lru "github.com/hashicorp/golang-lru/v2"
)

// A Map holds the values of the keys that were last used. Callers and servers choose
// the keys, so it keeps a 64-bit digest of each and not the key. It is safe for concurrent use.
type Map[K comparable, V any] struct {
	seed   maphash.Seed
	values *lru.Cache[uint64, V]
}

// New returns an empty map for size keys. It panics if size is not positive.
func New[K comparable, V any](size int) *Map[K, V] {
	values, err := lru.New[uint64, V](size)
	if err != nil {
		panic(err)
	}
	return &Map[K, V]{seed: maphash.MakeSeed(), values: values}
}

// Get returns key's value, and whether it has one.
func (m *Map[K, V]) Get(key K) (value V, ok bool) {
	return m.values.Get(maphash.Comparable(m.seed, key))
}

// Set gives key a value.
func (m *Map[K, V]) Set(key K, value V) {
	m.values.Add(maphash.Comparable(m.seed, key), value)
}

const (
	maxResults = 256 // that a memo holds
	maxText    = 128 // A result may hold on to its text, so that of a longer one is not kept.
)

// Memo returns a pure function with a memory of its recent results.
func Memo[V any](compute func(text string) V) func(text string) V {
	results := New[string, V](maxResults)
	return func(text string) V {
		if len(text) > maxText {
			return compute(text)
		}
		result, known := results.Get(text)
		if !known {
			result = compute(text)
			results.Set(text, result)
		}
		return result
	}
}
