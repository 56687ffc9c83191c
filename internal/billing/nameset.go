package billing

import "sync"

// A NameSet is a set of names that may grow while calls run. The zero value is empty.
type NameSet struct {
	names sync.Map
}

// Add puts name in the set.
func (s *NameSet) Add(name string) { s.names.Store(name, true) }

func (s *NameSet) has(name string) bool {
	_, found := s.names.Load(name)
	return found
}
