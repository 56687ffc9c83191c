// Package recent is a map of bounded size that forgets the keys that were least recently used.
package recent

import (
	"hash/maphash"
	"sync"
)

// A Map holds at least the size keys that were last used, and at most twice as
// many. It keeps a 64-bit digest of each key, not the key. It is safe for concurrent use.
type Map[K, V comparable] struct {
	size int
	seed maphash.Seed

	mu         sync.Mutex
	young, old map[uint64]V // when young is full, it becomes old and the old one is dropped
}

// New returns an empty map.
func New[K, V comparable](size int) *Map[K, V] {
	return &Map[K, V]{size: size, seed: maphash.MakeSeed(), young: map[uint64]V{}}
}

// Get returns key's value, or the zero value if it has none.
func (m *Map[K, V]) Get(key K) V {
	digest := maphash.Comparable(m.seed, key)
	m.mu.Lock()
	defer m.mu.Unlock()
	value, found := m.young[digest]
	if !found {
		if value, found = m.old[digest]; found {
			m.put(digest, value)
		}
	}
	return value
}

// Set gives key a value. Setting the zero value removes the key, and evicts no other.
func (m *Map[K, V]) Set(key K, value V) {
	digest := maphash.Comparable(m.seed, key)
	m.mu.Lock()
	defer m.mu.Unlock()
	if value == *new(V) {
		delete(m.young, digest)
		delete(m.old, digest)
		return
	}
	m.put(digest, value)
}

func (m *Map[K, V]) put(digest uint64, value V) {
	if m.young[digest] = value; len(m.young) == m.size {
		m.young, m.old = map[uint64]V{}, m.young
	}
}
